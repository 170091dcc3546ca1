//! The sending half of the library API.

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::select::{MessageSelector, Selection};
use super::stamp::Stamp;
use crate::time::{Moment, Span};

/// Stamps the messages to one peer, and says when a pure beat is needed. Keep one for each peer.
#[derive(Clone, Debug)]
pub struct Stamper {
    interval: Span,
    selection: Selection,
    selector: MessageSelector,
    /// Selection need only be independent of the traffic, so a fixed seed will do.
    random: ChaCha8Rng,
    counter: u64,
    beat_due: Moment,
}

impl Stamper {
    /// The peer's [`Watcher`](super::Watcher) must be given the same interval.
    pub fn new(interval: Span) -> Self {
        Self::with_selection(interval, Selection::default())
    }

    pub fn with_selection(interval: Span, selection: Selection) -> Self {
        Self {
            interval,
            selection,
            selector: MessageSelector::default(),
            random: ChaCha8Rng::seed_from_u64(0),
            counter: 0,
            beat_due: Moment::ZERO,
        }
    }

    /// Call for each message of `size` bytes as it leaves. Send the stamp with it, if there is one.
    pub fn message(&mut self, now: Moment, size: usize) -> Option<Stamp> {
        let (interval, selection) = (self.interval, self.selection);
        let selected = (self.selector).select(now, size, interval, selection, &mut self.random);
        selected.then(|| self.stamp(now))
    }

    /// When to call [`beat`](Self::beat) next. Each stamped message moves it on.
    pub fn beat_due(&self) -> Moment {
        self.beat_due
    }

    /// A stamp to send by itself, if nothing was stamped for an interval.
    pub fn beat(&mut self, now: Moment) -> Option<Stamp> {
        (now >= self.beat_due).then(|| self.stamp(now))
    }

    fn stamp(&mut self, now: Moment) -> Stamp {
        self.counter += 1;
        self.beat_due = now + self.interval;
        Stamp::new(self.counter, now)
    }
}
