//! Shows the paths in a status: the lists, the matrix, and what they mean for each group.

use std::collections::{BTreeMap, BTreeSet};

use super::blame::{Judged, blame};
use super::paths::Paths;
use crate::model::id::Name;
use crate::model::mesh::HostId;
use crate::model::view::{Matrix, MatrixCell, MeshPath, MeshStatus, NodeStatus, PathState, Status};
use crate::text::counted;
use crate::time::Span;

/// Up to this many hosts, the matrix has a row for each.
const MAX_HOST_ROWS: usize = 16;
const MAX_ROWS: usize = 32;

impl Paths {
    /// Gives both directions between the host and each of its peers.
    pub fn of_host(&self, name: &Name) -> Vec<MeshPath> {
        let id = HostId::of(name);
        let both = self
            .peers_of(id)
            .into_iter()
            .flat_map(|peer| [(id, peer), (peer, id)]);
        both.filter_map(|path| self.show(path)).collect()
    }

    fn show(&self, (from, to): (HostId, HostId)) -> Option<MeshPath> {
        let state = self.state((from, to))?;
        let (sender, receiver) = (self.word(from, to), self.word(to, from));
        let loss = receiver.map(|it| f64::from(it.loss_percent.min(100)) / 100.0);
        let is_working = state == PathState::Working;
        let round_trip = sender.or(receiver).and_then(|it| it.round_trip);
        Some(MeshPath {
            from: self.hosts.get(&from)?.name.clone(),
            to: self.hosts.get(&to)?.name.clone(),
            state: Some(state),
            loss: if is_working {
                loss.unwrap_or(0.0)
            } else {
                loss.filter(|&it| it > 0.0).unwrap_or(1.0)
            },
            rtt_ms: round_trip.filter(|_| is_working).map(Span::as_millis_f64),
        })
    }

    /// The status must have its nodes, groups and topology.
    pub fn describe(&self, status: &mut Status) {
        let place = |name: &Name| status.nodes.binary_search_by(|it| it.name.cmp(name)).ok();
        let hosts = self
            .hosts
            .iter()
            .filter_map(|(&id, host)| Some((id, place(&host.name)?)));
        let places: BTreeMap<_, _> = hosts.collect();
        let mut shown = Vec::new();
        for (&id, &from) in &places {
            let peers = self.peers_of(id).into_iter();
            shown
                .extend(peers.filter_map(|peer| {
                    Some(((from, *places.get(&peer)?), self.show((id, peer))?))
                }));
        }
        shown.sort_unstable_by_key(|it| it.0);
        let judged = shown
            .iter()
            .filter_map(|(ends, path)| Some((*ends, path.state?)));
        let judged: Vec<_> = judged.filter(|it| it.1 != PathState::Blocked).collect();
        let in_state = |state| {
            let paths = shown.iter().filter(|it| it.1.state == Some(state));
            paths.map(|it| it.1.clone()).collect::<Vec<_>>()
        };
        let blocked = in_state(PathState::Blocked);
        status.mesh = MeshStatus {
            paths: shown.len(),
            broken: in_state(PathState::Broken),
            summary: blame(&status.nodes, &status.topology, &judged),
            cut_off: None,
            hint: blocked.first().map(|first| self.hint(first, blocked.len())),
            blocked,
            matrix: matrix(status, &shown),
        };
        describe_groups(status, &judged);
    }

    fn hint(&self, first: &MeshPath, count: usize) -> String {
        let port = self.port_of(HostId::of(&first.to));
        let port = port.map_or("the mesh's UDP port".into(), |port| {
            format!("UDP port {port}")
        });
        format!(
            "{} never worked, such as {} to {}: open {port} in the firewall",
            counted(count as u64, "path"),
            first.from,
            first.to
        )
    }
}

fn describe_groups(status: &mut Status, judged: &[Judged]) {
    let Status {
        nodes,
        groups,
        topology,
        mesh,
        ..
    } = status;
    let place = |name: &Name| nodes.binary_search_by(|it| it.name.cmp(name)).ok();
    for group in groups
        .iter_mut()
        .filter(|it| it.connected || !mesh.broken.is_empty())
    {
        let members = group.members().filter_map(|it| place(&it.name));
        let hosts = members.filter_map(|at| nodes[at].host.as_ref().map_or(Some(at), place));
        let hosts: BTreeSet<_> = hosts.filter(|&at| nodes[at].state.counts()).collect();
        let leaving = |&host: &usize| {
            let from = &judged[judged.partition_point(|it| it.0.0 < host)..];
            from.iter().take_while(move |it| it.0.0 == host)
        };
        let inside = hosts
            .iter()
            .flat_map(leaving)
            .filter(|it| hosts.contains(&it.0.1));
        let inside: Vec<_> = inside.copied().collect();
        group.broken = blame(nodes, topology, &inside);
        let all = hosts.len() * hosts.len().saturating_sub(1);
        if group.connected && inside.len() < all {
            group.warnings.push(format!(
                "{} of its {all} paths are not probed or are blocked, and count as working",
                all - inside.len()
            ));
        }
    }
}

fn matrix(status: &Status, shown: &[((usize, usize), MeshPath)]) -> Matrix {
    let hosts: BTreeSet<_> = shown.iter().flat_map(|it| [it.0.0, it.0.1]).collect();
    let hosts: Vec<_> = hosts.into_iter().map(|at| &status.nodes[at]).collect();
    let by = label_for(&hosts, &status.topology);
    let row = |at: usize| match by {
        Some(label) => status.nodes[at].labels.get(label),
        None => Some(&status.nodes[at].name),
    };
    let placed = || {
        shown
            .iter()
            .filter_map(|((from, to), path)| Some((row(*from)?, row(*to)?, path)))
    };
    let mut trouble = BTreeMap::<&Name, (usize, usize)>::new();
    for (from, to, path) in placed() {
        for end in [from, to] {
            let (broken, blocked) = trouble.entry(end).or_default();
            *broken += usize::from(path.state == Some(PathState::Broken));
            *blocked += usize::from(path.state == Some(PathState::Blocked));
        }
    }
    let mut worst = Vec::from_iter(&trouble);
    worst.sort_by_key(|&(_, &trouble)| std::cmp::Reverse(trouble));
    let names: BTreeSet<_> = worst.into_iter().take(MAX_ROWS).map(|it| *it.0).collect();
    let mut cells = BTreeMap::<_, Vec<&MeshPath>>::new();
    for (from, to, path) in placed().filter(|it| names.contains(it.0) && names.contains(it.1)) {
        cells.entry((from, to)).or_default().push(path);
    }
    Matrix {
        by: by.cloned(),
        left_out: trouble.len() - names.len(),
        names: names.into_iter().cloned().collect(),
        cells: cells
            .into_iter()
            .map(|(ends, paths)| cell(ends, &paths))
            .collect(),
    }
}

/// Gives the narrowest label that parts the hosts into few enough rows, or else into any.
fn label_for<'a>(hosts: &[&NodeStatus], topology: &'a [Name]) -> Option<&'a Name> {
    let rows = |label: &Name| {
        hosts
            .iter()
            .filter_map(|it| it.labels.get(label))
            .collect::<BTreeSet<_>>()
            .len()
    };
    let parting = || {
        topology
            .iter()
            .filter(|it| hosts.len() > MAX_HOST_ROWS && rows(it) > 1)
    };
    parting()
        .rfind(|it| rows(it) <= MAX_ROWS)
        .or(parting().next())
}

fn cell((from, to): (&Name, &Name), paths: &[&MeshPath]) -> MatrixCell {
    let in_state = |state| paths.iter().filter(move |it| it.state == Some(state));
    let mean = |figure: fn(&MeshPath) -> Option<f64>| {
        let figures = || in_state(PathState::Working).filter_map(|it| figure(it));
        figures()
            .next()
            .map(|_| figures().sum::<f64>() / figures().count() as f64)
    };
    MatrixCell {
        from: from.clone(),
        to: to.clone(),
        paths: paths.len(),
        broken: in_state(PathState::Broken).count(),
        blocked: in_state(PathState::Blocked).count(),
        loss: mean(|it| Some(it.loss)),
        rtt_ms: mean(|it| it.rtt_ms),
    }
}
