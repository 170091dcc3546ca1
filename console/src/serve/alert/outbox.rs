//! One receiver's queue: batching, retries and bounds. It reads no clock and does no I/O.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use qualm_common::time::{Moment, Span};

use super::notification::{Notification, Notifications};
use crate::config::AlertConfig;

/// There is room for each of 100,000 nodes to fail and come back.
pub const CAPACITY: usize = 200_000;
const FIRST_PAUSE: Span = Span::from_secs(1);
const LONGEST_PAUSE: Span = Span::from_secs(60);

/// Keeps order, so that a receiver never hears of an end before the beginning.
#[derive(Default)]
pub struct Outbox {
    queue: VecDeque<Arc<Notification>>,
    due: Moment,
    failures: usize,
    /// The size of the batch being tried, so that a later notification does not inherit its failures.
    trying: usize,
}

impl Outbox {
    /// Gives how many found no room.
    pub fn push(
        &mut self,
        now: Moment,
        notifications: &[Arc<Notification>],
        config: &AlertConfig,
    ) -> usize {
        if self.queue.is_empty() {
            self.due = now + config.batch;
        }
        let taken = notifications.len().min(CAPACITY - self.queue.len());
        self.queue.extend(notifications[..taken].iter().cloned());
        notifications.len() - taken
    }

    /// Queues those that are not waiting already, so that reminders cannot pile up.
    pub fn remind(&mut self, now: Moment, notifications: &[Arc<Notification>]) {
        if self.queue.is_empty() {
            self.due = now;
        }
        let waiting: HashSet<_> = self.queue.iter().map(Arc::as_ptr).collect();
        let missing = notifications
            .iter()
            .filter(|n| !waiting.contains(&Arc::as_ptr(n)));
        let room = CAPACITY - self.queue.len();
        self.queue.extend(missing.take(room).cloned());
    }

    /// Gives what to deliver now. It stays queued until its outcome is told.
    pub fn next_batch(&mut self, now: Moment, config: &AlertConfig) -> Option<Notifications> {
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

    /// Gives how many notifications were given up.
    pub fn failed(&mut self, now: Moment, config: &AlertConfig) -> usize {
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
