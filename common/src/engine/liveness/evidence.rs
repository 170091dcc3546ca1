//! What liveness makes of a beat or an answer, and the transitions that it gives back.

use crate::detector::Sample;
use crate::engine::context::Context;
use crate::lazy;
use crate::model::event::State;
use crate::model::message::{Beat, Carrier};
use crate::time::{Moment, Span};

pub enum Arrival {
    Ignored,
    Duplicate,
    /// A later beat came before it.
    Overtaken,
    /// It waited so long in a queue on the path that it says nothing about now.
    Stale {
        missing: u64,
    },
    Newest(Gap),
}

/// The silence that a beat ends.
pub struct Gap {
    pub beat: Beat,
    pub length: Span,
    /// The counters that were skipped.
    pub missing: u64,
    /// How far apart the two beats were sent. None for the first beat of a session.
    pub sent_apart: Option<Span>,
    /// The agent's interval, if it is not what it was.
    pub new_interval: Option<Span>,
    /// None if the gap is no fault of the detectors, which then neither learn it nor are scored on it.
    pub sample: Option<Sample>,
}

impl Gap {
    /// Whether a new interval is a change of pace that the monitor asked for.
    pub fn follows_threshold(&self, cx: &Context) -> bool {
        cx.settings.follow_threshold && self.sent_apart.is_some()
    }
}

/// The wait that the answer to a routine probe ends.
pub struct RoundTrip {
    pub sent: Moment,
    pub waiting_since: Moment,
    /// None if the wait is no fault of the detectors.
    pub length: Option<Span>,
}

#[derive(Clone)]
pub enum Transition {
    State {
        from: State,
        to: State,
        /// The last beat before the change.
        heard: Moment,
        detail: Option<String>,
    },
    /// The finding has changed.
    Diagnosed,
    /// The lifeline is stuck, and must be dropped.
    LifelineStuck,
    /// Another session speaks for the node from here on.
    Adopted { is_new_incarnation: bool },
    /// A new incarnation has turned out to be a restart, and not a clone.
    Restarted,
}

pub fn sample(last: &Beat, beat: &Beat, silence: Span, missing: u64) -> Sample {
    let sent_apart = beat.sent.since(last.sent);
    let mut sample = if (last.carrier, beat.carrier) == (Carrier::Scheduled, Carrier::Scheduled) {
        let mut sample = Sample::new(silence);
        sample.send_gap = sent_apart;
        sample.slots = beat
            .slot
            .saturating_sub(last.slot)
            .clamp(1, u32::MAX.into()) as u32;
        sample
    } else {
        lazy::sample(beat.interval, missing, silence, sent_apart)
    };
    sample.lateness = beat.lateness;
    sample
}
