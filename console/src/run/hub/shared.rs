//! The merge under its lock, with the journal that it writes to.

use std::sync::{Arc, Mutex};

use qualm_agent::sys::Clock;
use qualm_common::merge::Merge;
use qualm_common::model::settings::Settings;
use qualm_common::time::Moment;

use crate::base::clock::wall_clock;
use crate::base::health::Health;
use crate::base::journal::Journal;
use crate::base::sync::lock;

pub struct SharedMerge {
    merge: Mutex<Merge>,
    clock: Clock,
    start: Moment,
    pub journal: Journal,
    pub health: Arc<Health>,
}

impl SharedMerge {
    pub fn new(settings: Settings, start: Moment) -> Self {
        let mut merge = Merge::new(settings, start, wall_clock());
        if tracing::enabled!(tracing::Level::DEBUG) {
            merge.start_tracing();
        }
        Self {
            merge: Mutex::new(merge),
            clock: Clock::start(),
            start,
            journal: Journal::default(),
            health: Arc::default(),
        }
    }

    pub fn now(&self) -> Moment {
        self.start + self.clock.now().since(Moment::ZERO)
    }

    /// The clock is read and the journal written under the lock, so that both stay in order.
    pub fn with<T>(&self, act: impl FnOnce(&mut Merge, Moment) -> T) -> T {
        let mut merge = lock(&self.merge);
        let result = act(&mut merge, self.now());
        for reason in merge.take_traces() {
            tracing::debug!("{reason}");
        }
        let outputs = merge.take_outputs();
        if !outputs.is_empty() {
            self.journal.extend(outputs);
        }
        result
    }

    pub async fn keep_time(self: Arc<Self>) {
        loop {
            let (due, blind) = self.with(|merge, now| {
                merge.set_wall_clock(now, wall_clock());
                merge.advance(now);
                (merge.next_due(), merge.is_blind())
            });
            self.health.pulse(blind);
            tokio::time::sleep(due.since(self.now()).into()).await;
        }
    }
}
