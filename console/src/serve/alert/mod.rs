//! Turns trouble into alerts.
//!
//! Twice a second the [`policy`] looks at the status. What fires or resolves goes into each
//! receiver's [`outbox`], and from there to the [`receiver`].

mod config;
mod dispatch;
mod finding;
mod notice;
mod outbox;
mod policy;
mod receiver;
mod route;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use anyhow::Result;
pub use config::{Config, one_or_many};
use dispatch::Dispatcher;
pub use dispatch::Plan;
use tokio::runtime::Handle;
use tokio::sync::watch;

use crate::base::observer::Observer;

/// Alerts stop when it is dropped.
pub struct Alerter {
    plan: watch::Sender<Plan>,
}

pub fn spawn(runtime: &Handle, observer: Arc<dyn Observer>, config: &Config) -> Result<Alerter> {
    let (plan, plans) = watch::channel(Plan::new(config)?);
    runtime.spawn(Dispatcher::run(observer, plans));
    Ok(Alerter { plan })
}

impl Alerter {
    /// Alerts that are firing or queued carry over.
    pub fn adopt(&self, plan: Plan) {
        self.plan.send_replace(plan);
    }
}
