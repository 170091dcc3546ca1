//! Turns trouble into alerts.
//!
//! Twice a second the [`policy`] looks at the status. What fires or resolves goes into each
//! receiver's [`outbox`], and from there to the [`receiver`].

mod dispatch;
mod finding;
mod notification;
mod outbox;
mod policy;
mod receiver;
mod route;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use anyhow::Result;
use dispatch::Dispatcher;
pub use dispatch::LoadedConfig;
use tokio::runtime::Handle;
use tokio::sync::watch;

use crate::base::observer::Observer;
use crate::config::AlertConfig;

/// Alerts stop when it is dropped.
pub struct Alerter {
    loaded: watch::Sender<LoadedConfig>,
}

pub fn spawn(
    runtime: &Handle,
    observer: Arc<dyn Observer>,
    config: &AlertConfig,
) -> Result<Alerter> {
    let (loaded, reloads) = watch::channel(LoadedConfig::new(config)?);
    runtime.spawn(Dispatcher::run(observer, reloads));
    Ok(Alerter { loaded })
}

impl Alerter {
    /// Alerts that are firing or queued carry over.
    pub fn adopt(&self, loaded: LoadedConfig) {
        self.loaded.send_replace(loaded);
    }
}
