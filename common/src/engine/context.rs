//! What all nodes share: the time, the settings, sessions, groups and the way out.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;

use super::agenda::Agenda;
use super::guard::Guard;
use super::tally::Tallies;
use crate::groups::Groups;
use crate::model::cause::Incident;
use crate::model::event::{Event, EventKind, WallTime};
use crate::model::id::{NodeId, PeerId};
use crate::model::input::Output;
use crate::model::message::Profile;
use crate::model::settings::{MAX_DETECTORS, Settings};
use crate::model::view::FaultScore;
use crate::time::Moment;

/// How many finished incidents and scorecards a review shows. The log has them all.
const HISTORY: usize = 1_000;
/// The gateway numbers sessions densely, so a larger number can only come from a damaged log.
const MAX_PEERS: usize = 1 << 22;

#[derive(Clone)]
pub struct Session {
    pub profile: Profile,
    pub address: SocketAddr,
}

/// The configured detectors, and the roles that some of them play.
#[derive(Clone)]
pub struct Panel {
    pub specs: Vec<Arc<str>>,
    /// Bit i is set if detector i judges by probes, not by beats.
    pub pull: u32,
    /// The last `nfd`, whose timeout is the node's adaptive threshold.
    pub adaptive: Option<usize>,
    /// For each group, the detector that it follows in place of the verdict.
    pub of_group: Vec<Option<usize>>,
}

impl Panel {
    pub fn new(settings: &Settings) -> Self {
        let specs = &settings.detectors;
        let pull = specs
            .iter()
            .enumerate()
            .filter(|(_, spec)| spec.name() == "lafd");
        let index_of = |wanted| specs.iter().position(|spec| spec == wanted);
        Self {
            specs: specs.iter().map(|spec| spec.to_string().into()).collect(),
            pull: pull.map(|(index, _)| 1 << index).sum(),
            adaptive: specs.iter().rposition(|spec| spec.name() == "nfd"),
            of_group: settings
                .groups
                .iter()
                .map(|g| index_of(g.detector.as_ref()?))
                .collect(),
        }
    }

    pub fn is_pull(&self, detector: usize) -> bool {
        self.pull & (1 << detector) != 0
    }

    pub fn indices(&self) -> std::ops::Range<usize> {
        0..self.specs.len()
    }
}

#[derive(Clone)]
pub struct Context {
    pub now: Moment,
    pub settings: Settings,
    pub panel: Panel,
    pub agenda: Agenda,
    pub guard: Guard,
    pub groups: Groups,
    pub tallies: Tallies,
    pub outputs: Vec<Output>,
    /// Probes wait for the next `Drained`, when the driver can really send them. True if confirming.
    pub probes_due: Vec<(NodeId, bool)>,
    /// When the confirming probes sent so far will have been paid for.
    pub probes_paid: Moment,
    pub probes_sent: u64,
    pub received: u64,
    pub orders_given: u32,
    pub incidents: VecDeque<Incident>,
    pub scorecards: VecDeque<FaultScore>,
    /// Apart from `sessions`, so that a beat touches only four bytes to find its node.
    owners: Vec<Option<NodeId>>,
    sessions: Vec<Option<Session>>,
    clock: (Moment, WallTime),
}

/// Settings may come from a damaged log, and the engine needs a verdict and a mask that fits.
pub fn made_safe(mut settings: Settings) -> Settings {
    if settings.detectors.is_empty() {
        settings.detectors = crate::model::preset::Preset::Default.settings().detectors;
    }
    settings.detectors.truncate(MAX_DETECTORS);
    settings.probe_interval = settings
        .probe_interval
        .max(crate::model::message::MIN_INTERVAL);
    settings
}

pub fn judged_groups(settings: &Settings, now: Moment) -> Groups {
    Groups::new(
        if settings.judge_groups {
            &settings.groups
        } else {
            &[]
        },
        now,
    )
}

impl Context {
    pub fn new(settings: Settings) -> Self {
        let settings = made_safe(settings);
        Self {
            now: Moment::ZERO,
            panel: Panel::new(&settings),
            agenda: Agenda::new(),
            guard: Guard::default(),
            groups: judged_groups(&settings, Moment::ZERO),
            tallies: Tallies::default(),
            outputs: Vec::new(),
            probes_due: Vec::new(),
            probes_paid: Moment::ZERO,
            probes_sent: 0,
            received: 0,
            orders_given: 0,
            incidents: VecDeque::new(),
            scorecards: VecDeque::new(),
            owners: Vec::new(),
            sessions: Vec::new(),
            clock: Default::default(),
            settings,
        }
    }

    pub fn set_clock(&mut self, wall: WallTime) {
        self.clock = (self.now, wall);
    }

    pub fn wall_time(&self) -> WallTime {
        self.clock.1.carried(self.clock.0, self.now)
    }

    pub fn event(&self, kind: EventKind) -> Event {
        Event::new(self.now, self.wall_time(), kind)
    }

    pub fn tell(&mut self, event: Event) {
        self.outputs.push(Output::Event(Box::new(event)));
    }

    pub fn explain(&mut self, kind: EventKind, detail: String) {
        self.tell(Event {
            detail: Some(detail),
            ..self.event(kind)
        });
    }

    pub fn file_incident(&mut self, incident: Incident) {
        self.outputs
            .push(Output::Incident(Box::new(incident.clone())));
        keep_latest(&mut self.incidents, incident);
    }

    pub fn file_scorecard(&mut self, card: FaultScore) {
        keep_latest(&mut self.scorecards, card);
    }

    pub fn node_of(&self, peer: PeerId) -> Option<NodeId> {
        *self.owners.get(peer.0 as usize)?
    }

    pub fn peers_of(&self, node: NodeId) -> Vec<PeerId> {
        let numbered = (0..).map(PeerId).zip(&self.owners);
        numbered
            .filter(|(_, owner)| **owner == Some(node))
            .map(|(peer, _)| peer)
            .collect()
    }

    pub fn session(&self, peer: PeerId) -> Option<&Session> {
        self.sessions.get(peer.0 as usize)?.as_ref()
    }

    pub fn sessions(&self) -> impl Iterator<Item = (PeerId, &Session)> {
        let numbered = (0..).map(PeerId).zip(&self.sessions);
        numbered.filter_map(|(peer, session)| Some((peer, session.as_ref()?)))
    }

    pub fn bind(&mut self, peer: PeerId, binding: Option<(NodeId, Session)>) {
        let index = peer.0 as usize;
        if index >= MAX_PEERS {
            return;
        }
        if index >= self.owners.len() {
            self.owners.resize(index + 1, None);
            self.sessions.resize(index + 1, None);
        }
        (self.owners[index], self.sessions[index]) = binding.unzip();
    }
}

fn keep_latest<T>(history: &mut VecDeque<T>, item: T) {
    if history.len() == HISTORY {
        history.pop_front();
    }
    history.push_back(item);
}
