//! A task for each receiver, so that one that hangs delays no other.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use qualm_common::time::Moment;
use tokio::task::JoinHandle;

use super::Config;
use super::notice::Notice;
use super::outbox::Outbox;
use super::receiver::Receiver;
use crate::base::observer::Observer;
use crate::base::sync::lock;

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

#[derive(Clone)]
struct Courier {
    context: Arc<Context>,
    config: Arc<Config>,
    receiver: Receiver,
    outbox: Arc<Mutex<Outbox>>,
}

impl Courier {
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

    async fn deliver(&self, batch: &[Arc<Notice>]) {
        let Self {
            context,
            config,
            receiver,
            ..
        } = self;
        let health = context.observer.health();
        match receiver.deliver(batch, &context.host, config).await {
            Ok(()) => {
                self.outbox().delivered();
                health.clear(receiver.identity());
            }
            Err(error) => {
                let warning = format!("alerts do not reach {receiver}: {error:#}");
                health.warn(receiver.identity(), warning);
                context.count_lost(self.outbox().failed(context.now(), config));
            }
        }
    }
}

/// Stops delivering when it is dropped.
pub struct Route {
    courier: Courier,
    task: JoinHandle<()>,
}

impl Route {
    pub fn start(context: &Arc<Context>, config: &Arc<Config>, receiver: Receiver) -> Self {
        let courier = Courier {
            context: Arc::clone(context),
            config: Arc::clone(config),
            receiver,
            outbox: Arc::default(),
        };
        let task = tokio::spawn(courier.clone().run());
        Self { courier, task }
    }

    /// Keeps what is queued. A delivery under way is made again.
    pub async fn restart(&mut self, config: &Arc<Config>, receiver: Receiver) {
        self.task.abort();
        // Two couriers must never share the outbox. The only error is that it was aborted.
        let _ = (&mut self.task).await;
        self.courier.config = Arc::clone(config);
        self.courier.receiver = receiver;
        self.task = tokio::spawn(self.courier.clone().run());
    }

    pub fn receiver(&self) -> &Receiver {
        &self.courier.receiver
    }

    pub fn remind(&self, notices: &[Arc<Notice>]) {
        let now = self.courier.context.now();
        self.courier.outbox().remind(now, notices);
    }

    pub fn send(&self, notices: &[Arc<Notice>]) {
        let Courier {
            context, config, ..
        } = &self.courier;
        context.count_lost(self.courier.outbox().push(context.now(), notices, config));
    }
}

impl Drop for Route {
    fn drop(&mut self) {
        self.task.abort();
        let health = self.courier.context.observer.health();
        health.clear(self.receiver().identity());
    }
}
