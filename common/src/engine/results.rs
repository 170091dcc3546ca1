//! What nodes write to: the engine's outputs, the groups, the probe queue and the fleet's scores.

use std::collections::{BTreeSet, VecDeque};

use super::analytics::{Tallies, WarmingBudget};
use super::liveness::ProbeQueue;
use crate::groups::Groups;
use crate::mesh::Paths;
use crate::model::cause::Incident;
use crate::model::event::Event;
use crate::model::id::{NodeId, PeerId};
use crate::model::input::{Output, Request};
use crate::model::view::FaultScore;

/// How many finished incidents and scorecards a review shows. The log has them all.
const HISTORY: usize = 1_000;

#[derive(Clone, Default)]
pub struct Results {
    pub outputs: Vec<Output>,
    pub groups: Groups,
    pub paths: Paths,
    /// A host has joined the mesh, left it or changed, so the pairs must be chosen again.
    pub pairs_are_outdated: bool,
    pub probes: ProbeQueue,
    pub warming: WarmingBudget,
    /// Every node with a scorecard open is among these.
    pub injected: BTreeSet<NodeId>,
    pub orders_given: u32,
    pub tallies: Tallies,
    pub incidents: VecDeque<Incident>,
    pub scorecards: VecDeque<FaultScore>,
}

impl Results {
    pub fn emit(&mut self, event: Event) {
        self.outputs.push(Output::Event(Box::new(event)));
    }

    pub fn request(&mut self, peer: PeerId, request: Request) {
        self.outputs.push(Output::Request(peer, request));
    }

    pub fn file_incident(&mut self, incident: Incident) {
        self.outputs
            .push(Output::Incident(Box::new(incident.clone())));
        keep_latest(&mut self.incidents, incident);
    }

    pub fn file_scorecard(&mut self, card: FaultScore) {
        keep_latest(&mut self.scorecards, card);
    }
}

fn keep_latest<T>(history: &mut VecDeque<T>, item: T) {
    if history.len() == HISTORY {
        history.pop_front();
    }
    history.push_back(item);
}
