//! Keeps a flood of bad datagrams down to a few inputs, and a bounded number of answers, a second.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use super::io::{Received, Sink};
use crate::model::input::{Input, Rejection};
use crate::protocol::wire::{Datagram, Refusal, VERSION};
use crate::time::{Moment, Span};

const REPORT_EVERY: Span = Span::from_millis(250);
/// This is enough for a large fleet to learn at once that its monitor has restarted.
const ANSWERS_PER_SECOND: u32 = 20_000;

#[derive(Default)]
pub(super) struct Rejections {
    /// Each reason has its count and its last source.
    unreported: BTreeMap<Rejection, (u64, SocketAddr)>,
    next_report: Moment,
    answers_left: u32,
    next_allowance: Moment,
}

impl Rejections {
    pub fn count(&mut self, reason: Rejection, count: u64, source: SocketAddr) {
        let sum = self.unreported.entry(reason).or_insert((0, source));
        *sum = (sum.0 + count, source);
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

    /// Tells the sender why, and returns what to count it as.
    pub fn refuse(
        &mut self,
        received: &Received<'_>,
        refusal: Refusal,
        sink: &mut impl Sink,
    ) -> Rejection {
        if self.may_answer(received.at) {
            received.answer_unverified(&Datagram::refusal(&received.frame, refusal), sink);
        }
        match refusal {
            Refusal::UnknownSession => Rejection::Replayed,
            Refusal::KeyNeeded => Rejection::NoKey,
            Refusal::WrongKey => Rejection::WrongKey,
            Refusal::NodeLimit => Rejection::NodeLimit,
            Refusal::OtherVersion(_) if received.frame.version() < VERSION => {
                Rejection::OlderVersion
            }
            Refusal::OtherVersion(_) => Rejection::NewerVersion,
        }
    }

    fn may_answer(&mut self, now: Moment) -> bool {
        if now >= self.next_allowance {
            self.next_allowance = now + Span::from_secs(1);
            self.answers_left = ANSWERS_PER_SECOND;
        }
        let allowed = self.answers_left > 0;
        self.answers_left -= u32::from(allowed);
        allowed
    }
}
