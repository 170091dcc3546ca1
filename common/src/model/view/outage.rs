//! Puts nodes that failed together into one outage, and names it by what they share.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::census::{Census, Counted};
use super::status::{NodeStatus, Outage, Status};
use crate::model::diagnosis::Diagnosis;
use crate::model::event::State;
use crate::model::id::{Name, NodeKind};
use crate::model::service::SERVICE_LABEL;
use crate::text::some_of;
use crate::time::Span;

/// Nodes that go down no further apart than this have failed together.
pub const FAILED_TOGETHER: Span = Span::from_secs(3);
/// A sentence names this many nodes or groups.
const NAMED: usize = 3;

type Label<'a> = (&'a str, &'a Name);

/// Whether a node is down in its own right. The outage of a host stands for its services.
pub fn has_failed(state: State, diagnosis: Option<Diagnosis>) -> bool {
    state == State::Down && diagnosis != Some(Diagnosis::HostDown)
}

/// Gives the plural of the diagnosis that they share.
fn predicate(nodes: &[&NodeStatus]) -> &'static str {
    let shared = nodes[0]
        .diagnosis
        .filter(|&first| nodes.iter().all(|it| it.diagnosis == Some(first)));
    match shared {
        Some(Diagnosis::Exited) if nodes[0].host.is_none() => "lost their agents",
        Some(Diagnosis::Exited) => "exited",
        Some(Diagnosis::Stalled) => "are stalled",
        Some(Diagnosis::Failing) => "are failing",
        Some(Diagnosis::Unreachable) => "are unreachable",
        Some(Diagnosis::CutOff) => "are cut off",
        _ => "are down",
    }
}

fn untrusted_clause(groups: &BTreeSet<&Name>) -> String {
    match (groups.len(), some_of(groups, NAMED)) {
        (0, _) => String::new(),
        (1, name) => format!("; group {name} is untrusted"),
        (_, names) => format!("; groups {names} are untrusted"),
    }
}

struct Namer<'a> {
    status: &'a Status,
    census: Arc<Census>,
    /// The untrusted groups that miss each node, or one of its services.
    untrusted: BTreeMap<&'a Name, BTreeSet<&'a Name>>,
}

impl<'a> Namer<'a> {
    fn new(status: &'a Status) -> Self {
        let count = |it: &NodeStatus| Counted::new(it.state, &it.labels, it.host.is_some());
        let of_rows = || Arc::new(status.nodes.iter().filter_map(count).collect());
        let mut namer = Self {
            status,
            census: status.census.clone().unwrap_or_else(of_rows),
            untrusted: BTreeMap::new(),
        };
        for group in status.groups.iter().filter(|it| it.trusted == Some(false)) {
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
        let (first, count, fate) = (nodes[0], nodes.len(), predicate(&nodes));
        let mut shared = self.labels(first);
        shared.retain(|&(key, value)| {
            count > 1 && nodes.iter().all(|it| it.labels.get(key) == Some(value))
        });
        let whole = shared.iter().find(|label| self.size(label) == count);
        let label = whole
            .or(shared.last())
            .map(|it| (format!("{}={}", it.0, it.1), self.size(it)));
        let kind = match first.kind {
            _ if nodes.iter().any(|it| it.kind != first.kind) => "nodes",
            NodeKind::Host => "hosts",
            NodeKind::Service => "services",
            NodeKind::Target => "targets",
        };
        let names = some_of(nodes.iter().map(|it| &it.name), NAMED);
        let mut summary = match &label {
            _ if count == 1 => {
                (first.finding().sentence(&first.name)).unwrap_or(format!("{names} is down"))
            }
            Some((label, _)) if whole.is_some() => format!("all {count} {kind} of {label} {fate}"),
            Some((label, size)) => format!("{count} of {size} {kind} of {label} {fate}: {names}"),
            None if first.host.is_none() && count == self.census.hosts() => {
                format!("all {count} {kind} {fate}")
            }
            None => format!("{count} {kind} {fate}: {names}"),
        };
        // Silence from everyone is more often the monitor's own link.
        let is_silent =
            |it: &&NodeStatus| matches!(it.diagnosis, None | Some(Diagnosis::Unreachable));
        if count > 2 && count == self.census.hosts() && nodes.iter().all(is_silent) {
            summary += ", or the monitors are cut off";
        }
        let groups = nodes.iter().filter_map(|it| self.untrusted.get(&it.name));
        let groups: BTreeSet<_> = groups.flatten().copied().collect();
        summary += &untrusted_clause(&groups);
        Outage {
            summary,
            label: label.map(|(label, _)| label),
            nodes: nodes.iter().map(|it| it.name.clone()).collect(),
            groups: groups.into_iter().cloned().collect(),
        }
    }
}

/// Completes a status. Outages that cost a group its trust come first, and then the largest.
pub fn name_outages(status: &mut Status) {
    let mut all = of_nodes(status);
    all.extend(of_paths(status));
    all.sort_by_key(|it| (it.groups.is_empty(), usize::MAX - it.nodes.len()));
    (status.outages, status.mesh.cut_off) = (all, cut_off(status).or_else(|| deaf_monitor(status)));
}

fn of_paths(status: &Status) -> Option<Outage> {
    let summary = status.mesh.summary.as_ref()?;
    let untrusted = status.groups.iter().filter(|it| it.trusted == Some(false));
    let split = untrusted.filter(|group| group.members().any(|it| it.apart));
    let groups: BTreeSet<_> = split.map(|it| &it.name).collect();
    Some(Outage {
        summary: format!("{summary}{}", untrusted_clause(&groups)),
        label: None,
        nodes: Vec::new(),
        groups: groups.into_iter().cloned().collect(),
    })
}

fn cut_off(status: &Status) -> Option<String> {
    let is_named = |it: &&NodeStatus| it.stays_cut_off() && it.maintenance_ms.is_none();
    let nodes: Vec<_> = status.nodes.iter().filter(is_named).collect();
    let mut namer = (!nodes.is_empty()).then(|| Namer::new(status))?;
    namer.untrusted.clear();
    let rest = if nodes.len() > 1 {
        "; peers hear them, but a monitor does not"
    } else {
        ""
    };
    Some(namer.name(nodes).summary + rest)
}

/// Names the monitor that has the most hosts down which another monitor hears.
fn deaf_monitor(status: &Status) -> Option<String> {
    let mut missed = BTreeMap::<&str, Vec<&Name>>::new();
    let is_heard = |it: &&NodeStatus| it.paths.iter().any(|it| it.state == Some(State::Up));
    for host in status
        .nodes
        .iter()
        .filter(|it| it.host.is_none())
        .filter(is_heard)
    {
        for path in host.paths.iter().filter(|it| it.state == Some(State::Down)) {
            missed.entry(&path.monitor).or_default().push(&host.name);
        }
    }
    // One host may be just coming back, and its own hint says as much.
    let most = missed.into_iter().max_by_key(|it| it.1.len());
    let (monitor, hosts) = most.filter(|it| it.1.len() > 1)?;
    Some(format!(
        "monitor {monitor} is cut off from {} hosts that another monitor hears: {}",
        hosts.len(),
        some_of(hosts, NAMED)
    ))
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
