//! Keeps a flood of bad datagrams down to a few inputs, and a bounded number of answers, a second.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use super::Sink;
use crate::model::input::{Input, Rejection};
use crate::time::{Moment, Span};

const REPORT_EVERY: Span = Span::from_millis(250);
/// Enough for a large fleet to learn at once that its monitor has restarted.
const ANSWERS_A_SECOND: u32 = 20_000;

#[derive(Default)]
pub(super) struct Rejections {
    /// How many, and the last source.
    unreported: BTreeMap<Rejection, (u64, SocketAddr)>,
    next_report: Moment,
    answers_left: u32,
    next_allowance: Moment,
}

impl Rejections {
    pub fn count(&mut self, reason: Rejection, source: SocketAddr) {
        let sum = self.unreported.entry(reason).or_insert((0, source));
        *sum = (sum.0 + 1, source);
    }

    pub fn report(&mut self, now: Moment, sink: &mut impl Sink) {
        if self.unreported.is_empty() || now < self.next_report {
            return;
        }
        self.next_report = now + REPORT_EVERY;
        while let Some((reason, (count, last_source))) = self.unreported.pop_first() {
            sink.input(Input::Rejected {
                reason,
                count,
                last_source,
            });
        }
    }

    pub fn may_answer(&mut self, now: Moment) -> bool {
        if now >= self.next_allowance {
            self.next_allowance = now + Span::from_secs(1);
            self.answers_left = ANSWERS_A_SECOND;
        }
        let allowed = self.answers_left > 0;
        self.answers_left -= u32::from(allowed);
        allowed
    }
}
