//! When the swarm crashes which of its senders.

use qualm_common::time::{Moment, Span};
use rand::seq::IteratorRandom;
use rand_chacha::ChaCha8Rng;

pub struct Crashes {
    /// How long a crashed sender stays silent.
    pub length: Span,
    /// When each sender that the user chose crashes, the latest first.
    pub chosen: Vec<(Moment, usize)>,
    pub next_random: Moment,
    pub period: Span,
    /// How many senders each random crash takes.
    pub counts: std::iter::Cycle<std::vec::IntoIter<usize>>,
    pub random: ChaCha8Rng,
}

impl Crashes {
    pub fn next_due(&self) -> Moment {
        let next_chosen = self.chosen.last().map_or(Moment::NEVER, |&(at, _)| at);
        next_chosen.min(self.next_random)
    }

    /// Random victims come from `settled`, the senders that monitors have had time to see alive.
    pub fn due(&mut self, now: Moment, settled: impl Iterator<Item = usize>) -> Vec<usize> {
        let mut victims = Vec::new();
        if self.next_random <= now {
            self.next_random = (self.next_random + self.period).max(now);
            let most = settled.size_hint().1.unwrap_or(0);
            let count = self.counts.next().unwrap_or(1).min(most);
            victims = settled.choose_multiple(&mut self.random, count);
        }
        while let Some((_, index)) = self.chosen.pop_if(|&mut (at, _)| at <= now) {
            victims.push(index);
        }
        victims
    }
}
