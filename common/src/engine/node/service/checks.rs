//! The times and results of a service's checks, from which its symptoms are read.

use super::{Reports, Service};
use crate::engine::analytics::Latencies;
use crate::engine::analytics::degraded::Sensitivity;
use crate::engine::context::Context;
use crate::engine::results::Results;
use crate::model::condition::CheckResults;
use crate::model::event::State;
use crate::time::{Moment, Span};

impl Reports {
    /// The times of the checks that a process failed as it went say nothing of the one that runs now.
    pub(super) fn forget_check_times(&mut self) {
        self.check_times = Latencies::default();
        self.expects_old_times = true;
    }

    /// Each bucket is a time in microseconds and a count.
    pub fn note_check_times(&mut self, now: Moment, buckets: &[(u32, u32)]) {
        if !std::mem::take(&mut self.expects_old_times) {
            self.check_times.add(now, buckets);
        }
        // A service's checks may differ widely, so only the slowest can be held against its past.
        let slowest = buckets.iter().map(|&(micros, _)| micros).max();
        if let Some(micros) = slowest.filter(|_| self.state == State::Up) {
            self.slowness.note(Span::from_micros(micros.into()));
        }
    }
}

impl Service {
    pub fn note_check_results(&mut self, cx: &Context, out: &mut Results, results: CheckResults) {
        for has_failed in results.failures() {
            if has_failed {
                self.evidence.failed_in_a_row += 1;
                continue;
            }
            let run = std::mem::take(&mut self.evidence.failed_in_a_row);
            self.evidence.failures.note(run, Sensitivity::CHECKS);
            // A second failure in a row brought it down, and so counts as an outage.
            self.checks.add(run + 1, u64::from(run == 1));
        }
        let longest_check = self
            .evidence
            .report
            .as_ref()
            .map_or(Span::ZERO, |report| report.bound);
        self.tell_of_failed_checks(cx, out, longest_check);
    }
}
