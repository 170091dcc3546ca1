//! The agent's conditions, and how far each monitor has got with them.

use crate::model::condition::{Condition, Revised};
use crate::protocol::wire::{Receipt, Update};
use crate::time::{Moment, Span};

/// A measurement waits this long for others to share its datagram.
const MEASUREMENTS_WAIT: Span = Span::from_secs(1);
/// An older measurement would be taken for one of the present.
const MEASUREMENTS_LAST: Span = Span::from_secs(3);
/// This bounds the datagrams of a service whose health keeps changing.
const UPDATES_APART: Span = Span::from_millis(2);
const FIRST_RETRY: Span = Span::from_millis(20);
const LONGEST_RETRY: Span = Span::from_millis(500);

#[derive(Default)]
pub(super) struct Ledger {
    /// This is zero while the driver has not asked for conditions to be reported.
    revision: u32,
    /// Each has the time at which it is dropped. The oldest is first.
    items: Vec<(Revised, Moment)>,
}

impl Ledger {
    /// An agent with no conditions says so, since it may have had services before a restart.
    pub fn open(&mut self) {
        self.revision = self.revision.max(1);
    }

    /// Gives the time by which it should be sent.
    pub fn add(&mut self, now: Moment, condition: Condition) -> Moment {
        let (due, ends) = match condition {
            Condition::Contention(_) => (now, now + MEASUREMENTS_LAST),
            Condition::CheckLatency { .. } => (now + MEASUREMENTS_WAIT, now + MEASUREMENTS_LAST),
            _ => (now, Moment::NEVER),
        };
        (self.items).retain(|(item, ends)| now < *ends && !condition.replaces(&item.condition));
        self.revision += 1;
        let revision = self.revision;
        let item = Revised {
            revision,
            condition,
        };
        self.items.push((item, ends));
        due
    }

    fn after(&self, now: Moment, revision: u32) -> impl Iterator<Item = &Revised> {
        let current = self.items.iter().filter(move |(_, ends)| now < *ends);
        (current.map(|(item, _)| item)).filter(move |item| item.revision > revision)
    }
}

/// One session's progress through the ledger.
pub(super) struct Delivery {
    pub receipt: Receipt,
    due: Moment,
    last_sent: Option<Moment>,
    unanswered: u32,
}

impl Delivery {
    pub fn new(now: Moment) -> Self {
        Self {
            receipt: Receipt::default(),
            due: now,
            last_sent: None,
            unanswered: 0,
        }
    }

    pub fn is_behind(&self, ledger: &Ledger) -> bool {
        self.receipt.revision < ledger.revision
    }

    pub fn due(&self, ledger: &Ledger) -> Moment {
        if self.is_behind(ledger) {
            self.due
        } else {
            Moment::NEVER
        }
    }

    pub fn send_by(&mut self, due: Moment) {
        let earliest = self.last_sent.map_or(due, |sent| sent + UPDATES_APART);
        self.due = self.due.min(due.max(earliest));
    }

    /// A change that was lost goes ahead of the next beat, so that a host which comes back into
    /// view does not bring the old state of its services with it.
    pub fn precedes_beat(&self, now: Moment, ledger: &Ledger) -> bool {
        let has_waited = |sent: Moment| now.since(sent) >= FIRST_RETRY;
        let mut untold = ledger.after(now, self.receipt.revision);
        self.last_sent.is_none_or(has_waited) && untold.any(|it| it.condition.is_lasting())
    }

    pub fn next_update(&mut self, now: Moment, ledger: &Ledger, round_trip: Span) -> Update {
        let backoff = (FIRST_RETRY * (1 << self.unanswered.min(5))).min(LONGEST_RETRY);
        (self.due, self.last_sent) = (now + round_trip.min(LONGEST_RETRY) + backoff, Some(now));
        self.unanswered = self.unanswered.saturating_add(1);
        let after = self.receipt.revision;
        Update::filled(after, ledger.revision, ledger.after(now, after))
    }

    pub fn take(&mut self, now: Moment, receipt: Receipt, ledger: &Ledger) {
        if receipt.revision > self.receipt.revision {
            (self.receipt, self.unanswered, self.due) = (receipt, 0, Moment::NEVER);
            if self.is_behind(ledger) {
                self.send_by(now);
            }
        }
    }
}
