//! The merge under its lock, with the journal that it writes to.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use qualm_agent::sys::Clock;
use qualm_common::merge::{Change, Merge, SourceId};
use qualm_common::model::settings::Settings;
use qualm_common::time::Moment;

use super::lock;
use super::upstream::Upstream;
use crate::base::clock::wall_clock;
use crate::base::health::Health;
use crate::base::journal::{Entry, Journal};

pub struct Desk {
    merge: Mutex<Merge>,
    clock: Clock,
    start: Moment,
    pub journal: Journal,
    pub health: Health,
    pub upstreams: Mutex<BTreeMap<SourceId, Arc<Upstream>>>,
}

impl Desk {
    pub fn new(settings: Settings, start: Moment) -> Self {
        Self {
            merge: Mutex::new(Merge::new(settings, start, wall_clock())),
            clock: Clock::start(),
            start,
            journal: Journal::default(),
            health: Health::default(),
            upstreams: Mutex::default(),
        }
    }

    pub fn now(&self) -> Moment {
        self.start + self.clock.now().since(Moment::ZERO)
    }

    /// The clock is read and the journal written under the lock, so that both stay in order.
    pub fn with<T>(&self, act: impl FnOnce(&mut Merge, Moment) -> T) -> T {
        let mut merge = lock(&self.merge);
        let result = act(&mut merge, self.now());
        let outputs = merge.take_outputs();
        if !outputs.is_empty() {
            self.journal
                .extend(outputs.into_iter().map(|change| match change {
                    Change::Event(event) => Entry::Event(event),
                    Change::Vote(vote) => Entry::Vote(vote),
                }));
        }
        result
    }

    pub fn upstreams(&self, ids: &[SourceId]) -> Vec<Arc<Upstream>> {
        let upstreams = lock(&self.upstreams);
        let found = ids.iter().filter_map(|id| upstreams.get(id));
        found.cloned().collect()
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
