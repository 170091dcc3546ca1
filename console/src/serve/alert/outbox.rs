//! One receiver's queue: batching, retries and bounds. No clock and no I/O.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use qualm_common::time::{Moment, Span};

use super::Config;
use super::notice::{Notice, Notices};

/// Room for each of 100,000 nodes to fail and come back.
pub const CAPACITY: usize = 200_000;
const FIRST_PAUSE: Span = Span::from_secs(1);
const LONGEST_PAUSE: Span = Span::from_secs(60);

/// Keeps order, so that a receiver never hears of an end before the beginning.
#[derive(Default)]
pub struct Outbox {
    queue: VecDeque<Arc<Notice>>,
    due: Moment,
    failures: usize,
    /// The size of the batch being tried, so that a later notice does not inherit its failures.
    trying: usize,
}

impl Outbox {
    /// Gives how many found no room.
    pub fn push(&mut self, now: Moment, notices: &[Arc<Notice>], config: &Config) -> usize {
        if self.queue.is_empty() {
            self.due = now + config.batch;
        }
        let taken = notices.len().min(CAPACITY - self.queue.len());
        self.queue.extend(notices[..taken].iter().cloned());
        notices.len() - taken
    }

    /// Queues those that are not waiting already, so that reminders cannot pile up.
    pub fn remind(&mut self, now: Moment, notices: &[Arc<Notice>]) {
        if self.queue.is_empty() {
            self.due = now;
        }
        let waiting: HashSet<_> = self.queue.iter().map(Arc::as_ptr).collect();
        let missing = notices
            .iter()
            .filter(|n| !waiting.contains(&Arc::as_ptr(n)));
        let room = CAPACITY - self.queue.len();
        self.queue.extend(missing.take(room).cloned());
    }

    /// What to deliver now. It stays queued until its outcome is told.
    pub fn next_batch(&mut self, now: Moment, config: &Config) -> Option<Notices> {
        if self.queue.is_empty() || now < self.due {
            return None;
        }
        if self.failures == 0 {
            self.trying = self.queue.len().min(config.max_batch);
        }
        Some(self.queue.range(..self.trying).cloned().collect())
    }

    pub fn delivered(&mut self) {
        self.queue.drain(..std::mem::take(&mut self.trying));
        self.failures = 0;
    }

    /// Gives how many notices were given up.
    pub fn failed(&mut self, now: Moment, config: &Config) -> usize {
        let pause = FIRST_PAUSE * (1 << self.failures.min(16));
        self.failures += 1;
        if self.failures <= config.retries {
            self.due = now + pause.min(LONGEST_PAUSE);
            return 0;
        }
        let lost = self.trying;
        self.delivered();
        lost
    }
}
