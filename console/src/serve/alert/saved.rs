//! `alerts.json` in the state folder: what is firing, and what each receiver is still owed.

use std::collections::HashMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::notification::{MissedOutage, Notification, Notifications};
use super::outbox::Queue;
use super::policy::Remembered;
use crate::base::state_file::Stored;

/// It is serialised, so its fields and those of its parts are frozen.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SavedAlerts {
    version: u32,
    subjects: Vec<Remembered>,
    /// What any receiver is owed, written once however many they are.
    unsent: Notifications,
    receivers: Vec<SavedReceiver>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct SavedReceiver {
    key: String,
    /// Places in `unsent`, each with whether it is left to the primary hub.
    queue: Vec<(usize, bool)>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    missed: Vec<MissedOutage>,
}

impl Stored for SavedAlerts {
    const FILE: &str = "alerts.json";
    const HUB_FILE: &str = "hub-alerts.json";
    const VERSION: u32 = 1;
}

impl SavedAlerts {
    pub(super) fn pack(subjects: Vec<Remembered>, queues: Vec<(String, Queue)>) -> Self {
        let (mut unsent, mut places) = (Notifications::new(), HashMap::new());
        let mut place = |(notification, is_held): (Arc<Notification>, bool)| {
            let place = places.entry(Arc::as_ptr(&notification)).or_insert_with(|| {
                unsent.push(notification);
                unsent.len() - 1
            });
            (*place, is_held)
        };
        let receivers = queues.into_iter().map(|(key, queue)| SavedReceiver {
            key,
            queue: queue.alerts.into_iter().map(&mut place).collect(),
            missed: queue.missed,
        });
        Self {
            version: Self::VERSION,
            subjects,
            receivers: receivers.collect(),
            unsent,
        }
    }

    pub(super) fn unpack(self) -> (Vec<Remembered>, Vec<(String, Queue)>) {
        let find =
            |(place, is_held): (usize, bool)| Some((Arc::clone(self.unsent.get(place)?), is_held));
        let receivers = self.receivers.into_iter();
        let queues = receivers.map(|receiver| {
            let queue = Queue {
                alerts: receiver.queue.into_iter().filter_map(find).collect(),
                missed: receiver.missed,
            };
            (receiver.key, queue)
        });
        (self.subjects, queues.collect())
    }
}
