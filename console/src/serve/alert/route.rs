//! A task for each receiver, so that one that hangs delays no other.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use qualm_common::time::Moment;
use tokio::task::JoinHandle;
use tracing::{debug, warn};

use super::notification::Notification;
use super::outbox::Outbox;
use super::receiver::Receiver;
use crate::base::observer::Observer;
use crate::base::sync::lock;
use crate::config::AlertConfig;

const IDLE_PAUSE: Duration = Duration::from_millis(100);

/// What all of the alerter's tasks have in common.
pub struct Context {
    pub observer: Arc<dyn Observer>,
    pub host: String,
    pub started: Instant,
}

impl Context {
    pub fn now(&self) -> Moment {
        Moment::ZERO + self.started.elapsed().into()
    }

    fn count_lost(&self, alerts: usize) {
        if alerts > 0 {
            self.observer.health().shed("alerts", alerts as u64);
        }
    }
}

/// Empties one receiver's outbox.
#[derive(Clone)]
struct Delivery {
    context: Arc<Context>,
    config: Arc<AlertConfig>,
    receiver: Receiver,
    outbox: Arc<Mutex<Outbox>>,
}

impl Delivery {
    fn outbox(&self) -> MutexGuard<'_, Outbox> {
        lock(&self.outbox)
    }

    async fn run(self) {
        loop {
            let batch = self.outbox().next_batch(self.context.now(), &self.config);
            match batch {
                Some(batch) => self.deliver(&batch).await,
                None => tokio::time::sleep(IDLE_PAUSE).await,
            }
        }
    }

    async fn deliver(&self, batch: &[Arc<Notification>]) {
        let (context, config, receiver) = (&self.context, &self.config, &self.receiver);
        let health = context.observer.health();
        match receiver.deliver(batch, &context.host, config).await {
            Ok(()) => {
                debug!("delivered a batch of {} to {receiver}", batch.len());
                self.outbox().delivered();
                health.clear(receiver.identity());
            }
            Err(error) => {
                let warning = format!("alerts do not reach {receiver}: {error:#}");
                let lost = self.outbox().failed(context.now(), config);
                match lost {
                    0 => debug!("{warning}"),
                    _ => warn!("gave up a batch of {lost}: {warning}"),
                }
                health.warn(receiver.identity(), warning);
                context.count_lost(lost);
            }
        }
    }
}

/// Stops delivering when it is dropped.
pub struct Route {
    delivery: Delivery,
    task: JoinHandle<()>,
}

impl Route {
    pub fn start(context: &Arc<Context>, config: &Arc<AlertConfig>, receiver: Receiver) -> Self {
        let delivery = Delivery {
            context: Arc::clone(context),
            config: Arc::clone(config),
            receiver,
            outbox: Arc::default(),
        };
        let task = tokio::spawn(delivery.clone().run());
        Self { delivery, task }
    }

    /// Keeps what is queued. A delivery under way is made again.
    pub async fn restart(&mut self, config: &Arc<AlertConfig>, receiver: Receiver) {
        self.task.abort();
        // Two tasks must never share the outbox. The only error is that it was aborted.
        let _ = (&mut self.task).await;
        self.delivery.config = Arc::clone(config);
        self.delivery.receiver = receiver;
        self.task = tokio::spawn(self.delivery.clone().run());
    }

    pub fn receiver(&self) -> &Receiver {
        &self.delivery.receiver
    }

    pub fn remind(&self, notifications: &[Arc<Notification>]) {
        let now = self.delivery.context.now();
        self.delivery.outbox().remind(now, notifications);
    }

    pub fn send(&self, notifications: &[Arc<Notification>]) {
        let (context, config) = (&self.delivery.context, &self.delivery.config);
        context.count_lost(
            self.delivery
                .outbox()
                .push(context.now(), notifications, config),
        );
    }
}

impl Drop for Route {
    fn drop(&mut self) {
        self.task.abort();
        let health = self.delivery.context.observer.health();
        health.clear(self.receiver().identity());
    }
}
