//! The events of one simulated process over all its runs, on the scenario's clock.

use std::collections::BTreeMap;

use qualm_common::model::event::{Event, State};
use qualm_common::model::id::Name;
use qualm_common::time::Moment;

/// These take about 200 MB. Later ones are only counted, and recorded.
const MAX_EVENTS: usize = 1_000_000;

#[derive(Default)]
pub struct EventLog {
    pub events: Vec<Event>,
    pub left_out: u64,
    /// Expectations ask for this at every look, which is too often to search the events.
    pub downs: BTreeMap<Name, usize>,
}

impl EventLog {
    /// `started` is when the run that told of it began.
    pub fn add(&mut self, event: &Event, started: Moment) {
        if let (Some(node), Some(State::Down)) = (event.node(), event.kind().state()) {
            *self.downs.entry(node.clone()).or_default() += 1;
        }
        if self.events.len() < MAX_EVENTS {
            let t_ms = event.t_ms + started.as_millis_f64();
            self.events.push(Event {
                t_ms,
                ..event.clone()
            });
        } else {
            self.left_out += 1;
        }
    }

    /// When each time that the node was told to be in this state began and ended.
    pub fn times_in(&self, node: &Name, state: State) -> Vec<(Moment, Moment)> {
        let mut times: Vec<(Moment, Moment)> = Vec::new();
        for event in self
            .events
            .iter()
            .filter(|event| event.node() == Some(node))
        {
            let Some(new) = event.kind().state() else {
                continue;
            };
            if let Some((_, ended @ Moment::NEVER)) = times.last_mut() {
                *ended = event.at();
            }
            times.extend((new == state).then(|| (event.at(), Moment::NEVER)));
        }
        times
    }
}
