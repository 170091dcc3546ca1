//! A source's account of the time for which a hub was not running.

use anyhow::Result;
use qualm_common::merge::{Account, Step};
use qualm_common::model::change::Change;
use qualm_common::model::event::{Event, EventKind, WallTime};
use qualm_common::picture::Entry;
use qualm_common::time::{Moment, Span};
use serde::{Deserialize, Serialize};

use super::transfer::open_recording;
use crate::base::clock::wall_clock;
use crate::base::server::Server;
use crate::recording::{Coverage, Rerun, Window};

/// An account breaks off after this many steps, and has no more incidents than that.
const MAX_STEPS: usize = 200_000;
/// A smaller difference between the two clocks is put down to the question's time on its way.
const TRANSIT_MS: i64 = 250;
/// A recording that ends this close to the end of the time asked for covers all of it.
const UNWRITTEN: Span = Span::from_secs(3);

/// All three times are by the asker's clock.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct AccountRequest {
    pub since: WallTime,
    pub until: WallTime,
    pub now: WallTime,
}

pub fn account_of(server: &dyn Server, request: AccountRequest) -> Result<Account> {
    let skew_ms = wall_clock().0.saturating_sub(request.now.0);
    let skew_ms = if skew_ms.abs() > TRANSIT_MS {
        skew_ms
    } else {
        0
    };
    let here = |time: WallTime| WallTime(time.0.saturating_add(skew_ms));
    let window = Window::between(here(request.since), here(request.until));
    let (log, _turn) = open_recording(server, &window)?;
    let time_at = |at: Moment| WallTime(log.time_at(at).0.saturating_sub(skew_ms));

    let mut steps = Steps::default();
    log.story(Coverage::Uptime, |at, entry| {
        let time = time_at(at);
        match entry {
            Entry::Standings(standings) => steps.push(time, Step::Nodes(standings.nodes.clone())),
            Entry::Break => steps.push(time, Step::Break),
            Entry::Event(event) => match event.blind_stall() {
                // A hub that wakes is told all that it missed.
                Some(_) if log.is_history() => {}
                Some(length) => {
                    let plain = |change| Event::new(at, time, change);
                    steps.push_event(time, &plain(Change::Blind));
                    steps.push_event(time.after(length), &plain(Change::Sighted));
                }
                None => steps.push_event(time, event),
            },
            _ => {}
        }
    })?;
    let mut steps = steps.0;
    steps.pop_if(|(time, step)| *step == Step::Break && request.until.since(*time) < UNWRITTEN);

    let mut incidents = Vec::new();
    log.incidents(&Rerun::default(), |found| {
        if incidents.len() < MAX_STEPS {
            let time = time_at(found.at());
            let mut incident = found.incident;
            incident.shift(time.0.saturating_sub(request.since.0) as f64 - incident.t_ms);
            incident.time = time;
            incidents.push(incident);
        }
    })?;
    Ok(Account { steps, incidents })
}

#[derive(Default)]
struct Steps(Vec<(WallTime, Step)>);

impl Steps {
    /// Times never go back, so that a hub can sort several accounts together and keep each in order.
    fn push(&mut self, time: WallTime, step: Step) {
        let time = self.0.last().map_or(time, |&(last, _)| last.max(time));
        match self.0.len() {
            ..MAX_STEPS => self.0.push((time, step)),
            MAX_STEPS => self.0.push((time, Step::Break)),
            _ => {}
        }
    }

    fn push_event(&mut self, time: WallTime, event: &Event) {
        if event.node().is_some() || matches!(event.kind(), EventKind::Blind | EventKind::Sighted) {
            let event = Event {
                time,
                ..event.clone()
            };
            self.push(time, Step::Event(event.into()));
        }
    }
}
