//! The receiving half of the library API.

use super::gap::sample;
use super::stamp::{Stamp, StreamPosition};
use crate::detector::{Bank, Sample, Spec};
use crate::time::{Moment, Span};

/// Judges one peer by its stamps, with any detector.
#[derive(Clone, Debug)]
pub struct Watcher {
    interval: Span,
    bank: Bank,
    newest: Option<StreamPosition>,
}

impl Watcher {
    /// `interval` is that of the peer's [`Stamper`](super::Stamper).
    pub fn new(detector: &Spec, interval: Span) -> Self {
        Self {
            interval,
            bank: Bank::new(std::slice::from_ref(detector), interval),
            newest: None,
        }
    }

    /// Takes a stamp as it arrives, and returns the sample that the detector learnt from it.
    ///
    /// Nothing is learnt from the first stamp, a duplicate, one that was overtaken, or the first
    /// after an outage (the longer of 10 s and 20 intervals) or a restart of the peer's clock.
    pub fn hear(&mut self, now: Moment, stamp: Stamp) -> Option<Sample> {
        let Some(last) = self.newest else {
            return self.start_over(now, stamp);
        };
        let next = last.locate(stamp, now);
        let (silence, sent_apart) = (now.since(last.received), next.sent.since(last.sent));
        if next.counter <= last.counter {
            // An old stamp after this long a silence is not a late one: the peer has restarted.
            let restarted = next.sent < last.sent && silence > self.interval * 2;
            return restarted.then(|| self.start_over(now, stamp)).flatten();
        }
        let outage_after = Span::from_secs(10).max(self.interval * 20);
        if silence.max(sent_apart) > outage_after {
            return self.start_over(now, stamp);
        }
        let lost = next.counter - last.counter - 1;
        let sample = sample(self.interval, lost, silence, sent_apart);
        self.bank.learn(&sample);
        self.newest = Some(next);
        Some(sample)
    }

    fn start_over(&mut self, now: Moment, stamp: Stamp) -> Option<Sample> {
        self.newest = Some(StreamPosition::first(stamp, now));
        self.bank.reanchor();
        None
    }

    /// Feeds `lafd`, which learns from round trips and not from stamps. Others ignore it.
    pub fn round_trip(&mut self, round_trip: Span) {
        self.bank.round_trip(round_trip);
    }

    /// A pull detector's wait begins when the next stamp is due, as if that were its probe.
    fn waiting_since(&self) -> Option<Moment> {
        let heard = self.newest?.received;
        Some(heard + self.interval * u64::from(self.bank.is_pull(0)))
    }

    /// After this the peer is suspected, unless it is heard first. Never, until it has been heard once.
    pub fn deadline(&self) -> Moment {
        let since = self.waiting_since().unwrap_or(Moment::NEVER);
        since + self.bank.timeout(0)
    }

    pub fn suspects(&self, now: Moment) -> bool {
        now > self.deadline()
    }

    /// Finite, never falling while the peer is silent, and 1 at the deadline.
    pub fn suspicion(&self, now: Moment) -> f64 {
        let level = |since| self.bank.suspicion(0, now.since(since));
        self.waiting_since().map_or(0.0, level)
    }
}
