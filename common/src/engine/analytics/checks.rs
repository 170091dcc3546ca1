//! Counts the checks that fail without bringing their node down, which no state would show.

use crate::model::change::CheckCount;
use crate::time::{Moment, Span};

/// Counts are told a tenth of the run's age apart, within these limits. So a short recording lacks
/// few of them, and a long one is not filled with them.
const TOLD_APART: (Span, Span) = (Span::from_secs(1), Span::from_secs(300));

#[derive(Clone, Copy, Default)]
pub struct CheckTally {
    since: Moment,
    made: u64,
    failed: u64,
}

impl CheckTally {
    pub fn add(&mut self, made: u64, failed: u64) {
        self.made = self.made.saturating_add(made);
        self.failed = self.failed.saturating_add(failed);
    }

    /// Gives the count so far, if it has failures that are due to be told. A check stands for
    /// `longest_check` at most, so that time in which nobody checked is left out.
    pub fn take_due(&mut self, now: Moment, longest_check: Span) -> Option<CheckCount> {
        let length = now.since(self.since);
        let apart = (now.since(Moment::ZERO) / 10).clamp(TOLD_APART.0, TOLD_APART.1);
        if self.failed > 0 && length < apart {
            return None;
        }
        let next = Self {
            since: now,
            ..Self::default()
        };
        let Self { made, failed, .. } = std::mem::replace(self, next);
        let over_ms = length.min(longest_check * made).as_millis_f64();
        (failed > 0).then_some(CheckCount {
            made,
            failed,
            over_ms,
        })
    }
}
