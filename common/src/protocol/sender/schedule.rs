//! Absolute deadlines: lateness never adds up, and a stall skips slots instead of causing a burst.

use crate::time::{Moment, Span};

#[derive(Clone, Copy, Debug)]
pub(super) struct Schedule {
    next: Moment,
    /// The slots that have begun.
    slots: u64,
    interval: Span,
}

impl Schedule {
    pub fn starting(now: Moment, interval: Span) -> Self {
        Self {
            next: now,
            slots: 0,
            interval,
        }
    }

    pub fn next(&self) -> Moment {
        self.next
    }

    /// The last slot that was served, counting from 0.
    pub fn slot(&self) -> u64 {
        self.slots.saturating_sub(1)
    }

    pub fn interval(&self) -> Span {
        self.interval
    }

    /// Serves the current slot if it is due, and returns how long ago the first unserved one was.
    /// The next is `interval` after it.
    pub fn serve(&mut self, now: Moment, interval: Span) -> Option<Span> {
        if now < self.next {
            return None;
        }
        let lateness = now.since(self.next);
        let skipped = lateness.as_micros() / self.interval.as_micros();
        self.slots += skipped + 1;
        self.next += self.interval * skipped + interval;
        self.interval = interval;
        // A shorter interval must not be due at once.
        while self.next <= now {
            self.next += interval;
        }
        Some(lateness)
    }
}
