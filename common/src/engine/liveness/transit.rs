//! How long a node's beats take to arrive, and whether they fall ever further behind.
//!
//! The two clocks do not agree, so only changes of the delay show in the beats. A step is one large
//! change and a drifting clock is an endless small one, while a filling queue is many large ones.

use crate::time::{Moment, Span};

/// Delay that grows by less than one part in this many may be a slow clock.
const DRIFT_ONE_IN: u64 = 8;
/// The same, once round trips on the monitor's own clock show that the path has slowed.
const DRIFT_ONE_IN_IF_SLOWED: u64 = 100;
/// Beats are stale from this many timeouts of growth, until it is down to one fewer.
const STALE_TIMEOUTS: u64 = 3;

#[derive(Clone, Default)]
pub struct Transit {
    /// When the last beat was sent, on the agent's clock, and when it arrived.
    last: Option<(Moment, Moment)>,
    /// The delay's recent growth, to which one beat adds an interval at most.
    growth: Span,
    /// How much later than the quickest ones the last beat was, less what drift may explain.
    lag: Span,
    is_stale: bool,
    /// The shortest round trip, and the last.
    round_trips: Option<(Span, Span)>,
    /// The last round trip that no stall of the agent lengthened, and when the last such stall ended.
    path_round_trip: Span,
    woke: Moment,
}

impl Transit {
    pub fn hear_beat(&mut self, now: Moment, sent: Moment, interval: Span, timeout: Span) {
        let Some((last_sent, last_arrived)) = self.last.replace((sent, now)) else {
            return;
        };
        let timeout = timeout.max(interval * 2);
        let has_slowed = self
            .round_trips
            .is_some_and(|(shortest, last)| last > shortest + timeout);
        let gap = now.since(last_arrived);
        let drift = if has_slowed {
            gap / DRIFT_ONE_IN_IF_SLOWED
        } else {
            gap / DRIFT_ONE_IN
        };
        let explained = sent.since(last_sent) + drift;
        let later = gap - explained;
        let sooner = explained - gap;
        self.lag = self.lag + later - sooner;
        self.growth =
            (self.growth + later.min(interval) - sooner).min(timeout * (STALE_TIMEOUTS + 1));
        self.is_stale = self.growth > timeout * (STALE_TIMEOUTS - u64::from(self.is_stale));
    }

    /// An agent that wakes sends its beat first, and then answers the probes that waited for it.
    pub fn note_late_wake(&mut self, now: Moment) {
        self.woke = now;
    }

    /// How long an agent that runs takes to answer.
    pub fn time_to_answer(&self) -> Span {
        self.path_round_trip + self.lag
    }

    pub fn note_round_trip(&mut self, now: Moment, length: Span) {
        if now - length >= self.woke {
            self.path_round_trip = length;
        }
        let shortest = self
            .round_trips
            .map_or(length, |(shortest, _)| shortest.min(length));
        self.round_trips = Some((shortest, length));
    }

    /// How far behind the beats are at least, if that is too far for them to be a sign of life.
    pub fn stale_by(&self) -> Option<Span> {
        self.is_stale.then_some(self.lag)
    }

    /// The longest that a beat is thought to take: one way cannot take longer than both.
    pub fn longest(&self) -> Span {
        self.round_trips
            .map_or(self.lag, |(shortest, last)| last.max(shortest + self.lag))
    }
}
