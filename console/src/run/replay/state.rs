//! A player with its history so far, and its views moved from the run's clock to the timeline.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use anyhow::Result;
use qualm_common::engine::Engine;
use qualm_common::model::cause::Incident;
use qualm_common::model::event::Event;
use qualm_common::model::id::Name;
use qualm_common::model::view::{Depth, Review, Status};
use qualm_common::time::Moment;

use crate::recording::{Conclusion, Log, Player, PlayerState, Rerun};

const EVENTS_KEPT: usize = 2_000;
/// The engine keeps the curves of this many nodes.
const CHARTED: usize = 16;
const INCIDENTS_KEPT: usize = 1_000;

/// The latest events and incidents, on the run's own clock.
#[derive(Clone, Default)]
struct History {
    events: VecDeque<Arc<Event>>,
    incidents: VecDeque<Arc<Incident>>,
}

fn keep<T: Clone>(latest: &mut VecDeque<Arc<T>>, limit: usize, item: &T) {
    if latest.len() == limit {
        latest.pop_front();
    }
    latest.push_back(Arc::new(item.clone()));
}

/// A copy of a [`ReplayState`], from which a seek can resume.
pub struct Snapshot {
    pub at: Moment,
    player: PlayerState,
    history: History,
}

/// It stays within one run of the monitor.
pub struct ReplayState {
    pub player: Player,
    history: History,
    pub reached: Moment,
    /// It started from a checkpoint although the log holds more of the run.
    pub is_provisional: bool,
    /// The nodes whose curves are drawn, and since when.
    charted: (Vec<Name>, Moment),
}

impl ReplayState {
    pub fn new(player: Player, is_provisional: bool) -> Self {
        Self {
            player,
            history: History::default(),
            reached: Moment::ZERO,
            is_provisional,
            charted: (Vec::new(), Moment::NEVER),
        }
    }

    pub fn resume(log: &Log, kept: &Snapshot, rerun: &Rerun) -> Self {
        Self {
            history: kept.history.clone(),
            reached: kept.at,
            ..Self::new(Player::resume(log, kept.player.clone(), rerun), false)
        }
    }

    pub fn snapshot(&self) -> Snapshot {
        Snapshot {
            at: self.reached,
            player: self.player.state.clone(),
            history: self.history.clone(),
        }
    }

    pub fn play_to(&mut self, to: Moment) -> Result<()> {
        self.reached = self.reached.max(to);
        let history = &mut self.history;
        self.player.play_to(to, &mut |concluded| match concluded {
            Conclusion::Event(event) => keep(&mut history.events, EVENTS_KEPT, event),
            Conclusion::Incident(incident) => {
                keep(&mut history.incidents, INCIDENTS_KEPT, incident)
            }
        })
    }

    /// From here on, draws these nodes' curves and those of the first one's neighbours, which are
    /// likely to be looked at next.
    pub fn chart(&mut self, nodes: &[Name]) {
        let Some(first) = nodes.first() else { return };
        let roster = self.engine().votes();
        let place = roster.partition_point(|other| other.node < *first);
        let start = place
            .saturating_sub(2)
            .min(roster.len().saturating_sub(CHARTED));
        let neighbours = roster[start..].iter().map(|other| &other.node);
        let wanted = nodes
            .iter()
            .chain(neighbours.filter(|name| !nodes.contains(name)));
        self.charted = (wanted.take(CHARTED).cloned().collect(), self.reached);
        self.player.chart(self.charted.0.clone());
    }

    pub fn has_charted(&self, node: &Name, from: Moment) -> bool {
        self.charted.1 <= from && self.charted.0.contains(node)
    }

    pub fn engine(&self) -> &Engine {
        &self.player.state.engine
    }

    fn shift_ms(&self) -> f64 {
        self.player.state.shift.as_millis_f64()
    }

    pub fn status(&self, depth: Depth) -> Status {
        let mut status = self.engine().status(depth);
        status.t_ms += self.shift_ms();
        status
    }

    pub fn events(&self, limit: usize) -> Vec<Event> {
        let events = &self.history.events;
        let latest = events.range(events.len().saturating_sub(limit)..);
        let shifted = |event: &Arc<Event>| Event {
            t_ms: event.t_ms + self.shift_ms(),
            ..Event::clone(event)
        };
        latest.map(shifted).collect()
    }

    /// The incidents are the recorded ones, and the engine's for those that are still open.
    pub fn review(&self) -> Review {
        let key = |incident: &Incident| (incident.node.clone(), incident.heard_ms.to_bits());
        let filed = self.history.incidents.iter();
        let mut incidents: Vec<_> = filed.map(|filed| Incident::clone(filed)).collect();
        let known: BTreeSet<_> = incidents.iter().map(key).collect();
        let unsettled = self.player.unsettled().into_iter();
        incidents.extend(unsettled.filter(|open| !known.contains(&key(open))));
        incidents.sort_by(|a, b| a.t_ms.total_cmp(&b.t_ms));
        let shift = self.shift_ms();
        for incident in &mut incidents {
            incident.t_ms += shift;
            incident.heard_ms += shift;
        }
        Review {
            incidents,
            ..self.player.review()
        }
    }
}
