//! Whether a monitor still answers. The agent asks for an ack only when it has heard nothing lately.

use crate::time::{Moment, Span};

/// This is longer than the usual time between probes, which then serve as acks.
const ASK_AFTER: Span = Span::from_millis(1_500);
/// Relayed data is lost for as long as a dead monitor goes unnoticed.
const ASK_AFTER_WHEN_CARRYING: Span = Span::from_millis(50);
const ASK_AGAIN_AFTER: Span = Span::from_millis(40);
/// Requests count as well as time, so one lost datagram or the agent's own stall is not silence.
const MIN_UNANSWERED: u32 = 3;
const DOUBT_AFTER: Span = Span::from_millis(200);
const SILENT_AFTER: Span = Span::from_secs(2);

#[derive(Clone, Debug, Default)]
pub(super) struct AckTracker {
    heard: Moment,
    /// The requests for an ack since then.
    unanswered: u32,
    first_asked: Moment,
    last_asked: Moment,
}

impl AckTracker {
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

    fn has_waited(&self, timeout: Span) -> bool {
        self.unanswered >= MIN_UNANSWERED && self.last_asked.since(self.first_asked) >= timeout
    }

    /// Whether relayed data should move to another monitor.
    pub fn is_in_doubt(&self, round_trip: Span) -> bool {
        self.has_waited(DOUBT_AFTER + round_trip * 2)
    }

    /// Whether the agent should log the silence, and beat to one more monitor.
    pub fn is_silent(&self) -> bool {
        self.has_waited(SILENT_AFTER)
    }
}
