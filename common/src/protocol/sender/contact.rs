//! Whether a monitor still answers. The agent asks for an ack only when it has heard nothing lately.

use crate::time::{Moment, Span};

/// Longer than the usual time between probes, which then serve as acks.
const ASK_AFTER: Span = Span::from_millis(1_500);
/// Relayed data is lost for as long as a dead monitor goes unnoticed.
const ASK_AFTER_WHEN_CARRYING: Span = Span::from_millis(50);
const ASK_AGAIN_AFTER: Span = Span::from_millis(40);
/// Counting asks as well as time keeps a lost datagram, or the agent's own stall, from blaming the monitor.
const ASKS_BEFORE_BLAME: u32 = 3;
const DOUBT_AFTER: Span = Span::from_millis(200);
const SILENT_AFTER: Span = Span::from_secs(2);

#[derive(Clone, Debug, Default)]
pub(super) struct Contact {
    heard: Moment,
    /// Asks since then.
    unanswered: u32,
    first_asked: Moment,
    last_asked: Moment,
}

impl Contact {
    pub fn hear(&mut self, now: Moment) {
        self.heard = now;
        self.unanswered = 0;
    }

    pub fn should_ask(&self, now: Moment, carrying: bool) -> bool {
        let after = if carrying {
            ASK_AFTER_WHEN_CARRYING
        } else {
            ASK_AFTER
        };
        now.since(self.heard) >= after && now.since(self.last_asked) >= ASK_AGAIN_AFTER
    }

    pub fn ask(&mut self, now: Moment) {
        if self.unanswered == 0 {
            self.first_asked = now;
        }
        self.unanswered = self.unanswered.saturating_add(1);
        self.last_asked = now;
    }

    fn has_waited(&self, patience: Span) -> bool {
        self.unanswered >= ASKS_BEFORE_BLAME && self.last_asked.since(self.first_asked) >= patience
    }

    /// Reason enough to relay through another monitor.
    pub fn is_in_doubt(&self, round_trip: Span) -> bool {
        self.has_waited(DOUBT_AFTER + round_trip * 2)
    }

    /// Reason enough to say so, and to beat to one more monitor.
    pub fn is_silent(&self) -> bool {
        self.has_waited(SILENT_AFTER)
    }
}
