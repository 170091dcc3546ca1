//! Drives the engine with real sockets and a real clock, on a thread of its own.

mod driver;
mod keys;
mod monitor;
mod pipeline;
mod state;

use std::sync::Arc;

use anyhow::Result;
pub use monitor::{Loader, Monitor};

use crate::config::Config;
use crate::recording::Target;
use crate::run::services::Services;

/// A monitor and its services, from the opening of its ports to the closing of its log.
pub struct Live {
    services: Arc<Services>,
    pub monitor: Arc<Monitor>,
}

impl Live {
    /// `loader` reads the config again on a reload.
    pub fn start(config: &Config, target: Target, loader: Option<Loader>) -> Result<Self> {
        config.http.check()?;
        let (monitor, ready) = Monitor::prepare(config, loader)?;
        let services = Services::start(monitor.clone(), config)?;
        let services = Arc::new(services.publishing(monitor.clone())?);
        // Last, so that a start that fails on a port leaves no log behind to trip the next.
        monitor.launch(ready, config, target, Arc::downgrade(&services))?;
        Ok(Self { services, monitor })
    }

    pub fn url(&self) -> &str {
        self.services.url()
    }

    pub fn announce(&self) {
        tracing::info!("listening for beats on {}", self.monitor.address());
        self.services.announce();
    }

    /// Closes the log and saves the roster.
    pub fn stop(self) -> Result<()> {
        self.monitor.stop()
    }
}

impl Drop for Live {
    fn drop(&mut self) {
        // After a panic or an error the log is still closed whole; `stop` is for hearing how that went.
        let _ = self.monitor.stop();
    }
}
