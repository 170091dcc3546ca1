//! Builds a status a few nodes at a time, so that a large one never keeps the engine from its beats.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::analytics::degraded::{Reading, Test, standing_out};
use super::fleet::Fleet;
use super::node::Node;
use super::node::host::Host;
use super::views::{host_row, is_marked};
use crate::mesh::Paths;
use crate::model::event::State;
use crate::model::id::{Name, NodeId};
use crate::model::view::{Counted, MonitorStatus, NodeStatus, Scope, Status, name_outages};

type Readings = [Option<Reading>; Test::ALL.len()];

/// A node among its peers: all the hosts, or the services of its name.
struct Peer {
    compared_under: Option<Name>,
    /// The node's place in the status. Every node that is marked has one.
    row: Option<usize>,
    readings: Readings,
}

pub struct Survey {
    scope: Scope,
    waiting: std::vec::IntoIter<NodeId>,
    status: Status,
    paths: Paths,
    peers: Vec<Peer>,
    unlisted: Vec<Counted>,
}

impl Survey {
    /// `monitor` has the figures that the fleet does not know.
    pub(super) fn begin(fleet: &Fleet, mut scope: Scope, monitor: MonitorStatus) -> Self {
        let Fleet { cx, out, .. } = fleet;
        let timeout_of = |detector: Option<usize>, id| {
            let time = |node: &Host| {
                let opinion = node.evidence.opinion(detector.unwrap_or(0))?;
                Some(node.liveness().detection_time(cx, opinion))
            };
            fleet.host_of(id).and_then(time).unwrap_or_default()
        };
        let mut status = Status {
            time: cx.wall_time(),
            t_ms: cx.now.as_millis_f64(),
            groups: out.groups.status(cx.now, timeout_of),
            monitor: MonitorStatus {
                id: cx.settings.monitor,
                detectors: cx.detectors.specs.clone(),
                dropped: cx.guard.dropped,
                stalls: cx.guard.stalls,
                probes: out.probes.sent,
                holding: cx.guard.is_holding(cx.now),
                blind: cx.guard.is_blind(),
                ..monitor
            },
            topology: cx.settings.topology(),
            ..Status::default()
        };
        match &mut scope {
            Scope::Whole(_) => status.nodes.reserve(fleet.len()),
            Scope::Notable(named) => {
                let members = status
                    .groups
                    .iter()
                    .flat_map(|group| group.members_to_list());
                named.extend(members.chain(out.paths.hosts_to_list()).cloned());
            }
        }
        Self {
            scope,
            waiting: fleet.ids().into_iter(),
            status,
            paths: out.paths.clone(),
            peers: Vec::with_capacity(fleet.len()),
            unlisted: Vec::new(),
        }
    }

    pub fn is_done(&self) -> bool {
        self.waiting.len() == 0
    }

    pub(super) fn visit(&mut self, fleet: &Fleet, count: usize) {
        for _ in 0..count {
            let Some(id) = self.waiting.next() else { break };
            if let Some(host) = fleet.host(id) {
                self.visit_host(fleet, host);
            }
        }
    }

    /// A host and its services are listed together, since each one's row depends on the other's.
    fn visit_host(&mut self, fleet: &Fleet, host: &Host) {
        let cx = &fleet.cx;
        let first = self.peers.len();
        self.peers.extend(fleet.family(host.id).map(|node| Peer {
            compared_under: node.evidence.compared_under().cloned(),
            row: None,
            readings: Test::ALL.map(|test| node.reading(cx.now, test)),
        }));
        let peers = &mut self.peers[first..];
        let is_wanted = |named: &BTreeSet<Name>| {
            fleet
                .family(host.id)
                .any(|node| node.is_notable(cx) || named.contains(&node.name))
                || peers.iter().flat_map(|peer| peer.readings).any(is_marked)
        };
        if matches!(&self.scope, Scope::Notable(named) if !is_wanted(named)) {
            self.status.unlisted += peers.len();
            self.unlisted
                .extend(fleet.family(host.id).filter_map(Node::counted));
            return;
        }
        let rows = &mut self.status.nodes;
        let at = rows.len();
        for (peer, row) in peers.iter_mut().zip(at..) {
            peer.row = Some(row);
        }
        let depth = self.scope.depth();
        rows.push(host_row(fleet, host, depth));
        for service in fleet.services_of(host.id) {
            rows.push(service.row(cx, depth, Some(&rows[at])));
        }
    }

    /// This is most of the work in a mesh, and needs no engine.
    pub fn finish(mut self) -> Status {
        self.mark_degraded();
        let mut status = self.status;
        // A number that was freed meanwhile may have gone to a node of another name.
        status.nodes.sort_by(|a, b| a.name.cmp(&b.name));
        status.nodes.dedup_by(|a, b| a.name == b.name);
        status.apply_hosts_to_services();
        let may_be_named = |row: &NodeStatus| row.state == State::Down || row.stays_cut_off();
        if status.unlisted > 0 && status.nodes.iter().any(may_be_named) {
            let count = |row: &NodeStatus| Counted::new(row.state, &row.labels, row.host.is_some());
            let listed = status.nodes.iter().filter_map(count);
            status.census = Some(Arc::new(listed.chain(self.unlisted).collect()));
        }
        self.paths.describe(&mut status);
        name_outages(&mut status);
        status
    }

    fn mark_degraded(&mut self) {
        for (index, test) in Test::ALL.into_iter().enumerate() {
            if !self
                .peers
                .iter()
                .any(|peer| is_marked(peer.readings[index]))
            {
                continue;
            }
            let mut sets = BTreeMap::<_, (Vec<Option<usize>>, Vec<Reading>)>::new();
            for peer in &self.peers {
                let set = sets.entry(&peer.compared_under).or_default();
                set.extend(peer.readings[index].map(|reading| (peer.row, reading)));
            }
            for (rows, readings) in sets.into_values() {
                let stands_out = standing_out(test, &readings);
                let judged = rows.into_iter().zip(&readings);
                for row in judged.filter_map(|(row, own)| row.filter(|_| stands_out(own))) {
                    let degraded = &mut self.status.nodes[row].degraded;
                    degraded.push(test.symptom());
                    degraded.dedup();
                }
            }
        }
    }
}
