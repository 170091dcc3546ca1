//! Puts nodes that failed together into one outage, and names it by what they share.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::census::{Census, Counted};
use super::status::{NodeStatus, Outage, Status};
use crate::model::diagnosis::Diagnosis;
use crate::model::event::State;
use crate::model::id::Name;
use crate::model::service::SERVICE_LABEL;
use crate::model::wording::outage::{self as wording, Extent, untrusted_clause};
use crate::time::Span;

/// Nodes that go down no further apart than this have failed together.
pub const FAILED_TOGETHER: Span = Span::from_secs(3);

type Label<'a> = (&'a str, &'a Name);

/// Whether a node is down in its own right. The outage of a host stands for its services.
pub fn has_failed(state: State, diagnosis: Option<Diagnosis>) -> bool {
    state == State::Down && diagnosis != Some(Diagnosis::HostDown)
}

/// Gives what all the nodes have in common, if they do.
fn shared<T: PartialEq>(nodes: &[&NodeStatus], of: impl Fn(&NodeStatus) -> T) -> Option<T> {
    let first = of(nodes.first()?);
    nodes.iter().all(|node| of(node) == first).then_some(first)
}

struct Namer<'a> {
    status: &'a Status,
    census: Arc<Census>,
    /// The untrusted groups that miss each node, or one of its services.
    untrusted: BTreeMap<&'a Name, BTreeSet<&'a Name>>,
}

impl<'a> Namer<'a> {
    fn new(status: &'a Status) -> Self {
        let count = |node: &NodeStatus| Counted::new(node.state, &node.labels, node.host.is_some());
        let of_rows = || Arc::new(status.nodes.iter().filter_map(count).collect());
        let mut namer = Self {
            status,
            census: status.census.clone().unwrap_or_else(of_rows),
            untrusted: BTreeMap::new(),
        };
        for group in status
            .groups
            .iter()
            .filter(|group| group.trusted == Some(false))
        {
            for node in group.missing().filter_map(|name| status.node(name)) {
                for name in node.host.iter().chain([&node.name]) {
                    namer.untrusted.entry(name).or_default().insert(&group.name);
                }
            }
        }
        namer
    }

    fn size(&self, &(key, value): &Label<'a>) -> usize {
        self.census.bearers(key, value)
    }

    /// The widest comes first.
    fn labels(&self, node: &'a NodeStatus) -> Vec<Label<'a>> {
        let of_host = self.status.topology.iter().map(Name::as_str);
        let keys = match node.host {
            Some(_) => vec![SERVICE_LABEL],
            None => of_host.filter(|&key| key != SERVICE_LABEL).collect(),
        };
        keys.into_iter()
            .filter_map(|key| Some((key, node.labels.get(key)?)))
            .collect()
    }

    /// The nodes are all hosts or all services. A label that has failed whole is an outage of its own.
    fn divide(&self, together: Vec<&'a NodeStatus>) -> Vec<Outage> {
        if together[0].host.is_none() && together.len() == self.census.hosts() {
            return vec![self.name(together)];
        }
        let mut failed = BTreeMap::<Label<'a>, usize>::new();
        for label in together.iter().flat_map(|node| self.labels(node)) {
            *failed.entry(label).or_default() += 1;
        }
        let mut parts = BTreeMap::<Option<Label<'a>>, Vec<&NodeStatus>>::new();
        for node in together {
            let is_whole =
                |label: &Label<'a>| failed[label] > 1 && failed[label] == self.size(label);
            parts
                .entry(self.labels(node).into_iter().find(is_whole))
                .or_default()
                .push(node);
        }
        parts.into_values().map(|nodes| self.name(nodes)).collect()
    }

    fn name(&self, mut nodes: Vec<&'a NodeStatus>) -> Outage {
        nodes.sort_by_key(|node| &node.name);
        let first = nodes[0];
        let count = nodes.len();
        let mut labels = self.labels(first);
        labels.retain(|&(key, value)| {
            count > 1 && nodes.iter().all(|node| node.labels.get(key) == Some(value))
        });
        let whole = labels.iter().find(|label| self.size(label) == count);
        let label = whole
            .or(labels.last())
            .map(|label @ (key, value)| (format!("{key}={value}"), self.size(label)));
        let is_every_host = first.host.is_none() && count == self.census.hosts();
        let extent = match &label {
            Some((label, size)) => Extent::Label { label, size: *size },
            None if is_every_host => Extent::AllHosts,
            None => Extent::Scattered,
        };
        let names: Vec<_> = nodes.iter().map(|node| node.name.clone()).collect();
        let mut summary = if count == 1 {
            wording::of_one(&first.name, &first.finding())
        } else {
            let kind = shared(&nodes, |node| node.kind);
            let diagnosis = shared(&nodes, |node| node.diagnosis).flatten();
            wording::of_many(&names, kind, diagnosis, extent)
        };
        // Silence from everyone is more often the monitor's own link.
        let is_silent =
            |node: &&NodeStatus| matches!(node.diagnosis, None | Some(Diagnosis::Unreachable));
        if count > 2 && is_every_host && nodes.iter().all(is_silent) {
            summary += wording::OR_THE_MONITORS;
        }
        let groups = names.iter().filter_map(|name| self.untrusted.get(name));
        let groups: BTreeSet<_> = groups.flatten().copied().collect();
        summary += &untrusted_clause(&groups);
        Outage {
            summary,
            label: label.map(|(label, _)| label),
            nodes: names,
            groups: groups.into_iter().cloned().collect(),
        }
    }
}

/// Completes a status. Outages that cost a group its trust come first, and then the largest.
pub fn name_outages(status: &mut Status) {
    let mut all = of_nodes(status);
    all.extend(of_paths(status));
    all.sort_by_key(|outage| (outage.groups.is_empty(), usize::MAX - outage.nodes.len()));
    status.outages = all;
    status.mesh.cut_off = cut_off(status).or_else(|| deaf_monitor(status));
}

fn of_paths(status: &Status) -> Option<Outage> {
    let summary = status.mesh.summary.as_ref()?;
    let untrusted = status
        .groups
        .iter()
        .filter(|group| group.trusted == Some(false));
    let split = untrusted.filter(|group| group.members().any(|member| member.apart));
    let groups: BTreeSet<_> = split.map(|group| &group.name).collect();
    Some(Outage {
        summary: format!("{summary}{}", untrusted_clause(&groups)),
        label: None,
        nodes: Vec::new(),
        groups: groups.into_iter().cloned().collect(),
    })
}

fn cut_off(status: &Status) -> Option<String> {
    let is_named = |node: &&NodeStatus| node.stays_cut_off() && node.maintenance_ms.is_none();
    let nodes: Vec<_> = status.nodes.iter().filter(is_named).collect();
    let mut namer = (!nodes.is_empty()).then(|| Namer::new(status))?;
    namer.untrusted.clear();
    let rest = if nodes.len() > 1 {
        wording::HEARD_BY_PEERS
    } else {
        ""
    };
    Some(namer.name(nodes).summary + rest)
}

/// Names the monitor that has the most hosts down which another monitor hears.
fn deaf_monitor(status: &Status) -> Option<String> {
    let mut missed = BTreeMap::<&str, Vec<&Name>>::new();
    let is_heard = |node: &&NodeStatus| node.paths.iter().any(|path| path.state == Some(State::Up));
    for host in status
        .nodes
        .iter()
        .filter(|node| node.host.is_none())
        .filter(is_heard)
    {
        for path in host
            .paths
            .iter()
            .filter(|path| path.state == Some(State::Down))
        {
            missed.entry(&path.monitor).or_default().push(&host.name);
        }
    }
    // One host may be just coming back, and its own hint says as much.
    let most = missed.into_iter().max_by_key(|(_, hosts)| hosts.len());
    let (monitor, hosts) = most.filter(|(_, hosts)| hosts.len() > 1)?;
    Some(wording::deaf_monitor(monitor, &hosts))
}

/// Nodes under maintenance and the services of a failed host are in none.
fn of_nodes(status: &Status) -> Vec<Outage> {
    let is_in_outage = |node: &&NodeStatus| {
        has_failed(node.state, node.diagnosis) && node.maintenance_ms.is_none()
    };
    let mut failed: Vec<_> = status.nodes.iter().filter(is_in_outage).collect();
    if failed.is_empty() {
        return Vec::new();
    }
    failed
        .sort_by(|a, b| (a.kind.name().cmp(b.kind.name())).then(a.state_ms.total_cmp(&b.state_ms)));
    let namer = Namer::new(status);
    let together = failed.chunk_by(|a, b| {
        a.kind == b.kind && b.state_ms - a.state_ms <= FAILED_TOGETHER.as_millis_f64()
    });
    together
        .flat_map(|nodes| namer.divide(nodes.to_vec()))
        .collect::<Vec<_>>()
}
