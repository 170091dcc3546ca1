//! What HTTP, links and alerts need of the monitor or hub that they run in.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Result, anyhow, bail};
use qualm_agent::usage::redact_addresses;
use qualm_common::merge::{About, EndedOutage};
use qualm_common::model::history::Page;
use qualm_common::model::id::Name;
use qualm_common::model::input::Vote;
use qualm_common::model::view::{Depth, Status};

use crate::base::health::Health;
use crate::base::journal::Journal;
use crate::base::observer::Observer;
use crate::base::recorded::Recorded;

/// A monitor or a hub that runs in this process. Its calls wait as those of an [`Observer`] do.
pub trait Server: Observer + Recorded {
    fn journal(&self) -> &Journal;

    fn health(&self) -> &Health;

    /// Lists at least the notable nodes and those named, which costs far less in a large fleet.
    fn notable(&self, named: &BTreeSet<Name>) -> Result<Arc<Status>>;

    /// Gives the number of the next journal entry, and the vote on every node just before it.
    fn votes(&self) -> Result<(u64, Vec<Vote>)>;

    /// Gives what a hub must know in order to read this server's votes.
    fn about(&self) -> Result<About>;

    /// Records that alerts were delivered. It does not wait.
    fn record_page(&self, _page: Page) {}

    /// Puts the config file in force again. It must change nothing if it fails.
    fn read_config_again(&self) -> Result<()> {
        bail!("there is no config to reload")
    }

    fn as_hub(&self) -> Option<&dyn HubServer> {
        None
    }
}

/// What only a hub does, since its votes and figures come from other servers.
pub trait HubServer {
    /// Gives a status whose counters do not fall when those of a source do.
    fn status_for_metrics(&self, depth: Depth) -> Result<Arc<Status>>;

    /// Says that a reader of the hub's votes needs every detector's opinion from now on.
    fn need_every_opinion(&self);

    /// Gives, once, each outage that the hub was away for in whole or in part. It does not wait.
    fn take_missed_outages(&self) -> Vec<EndedOutage>;
}

/// Reads the config again, and keeps a warning in the status while the file is bad.
pub fn reload(server: &dyn Server) -> Result<&'static str> {
    match server.read_config_again() {
        Ok(()) => {
            server.health().clear("config");
            Ok("the config is reloaded")
        }
        Err(error) => {
            let cause = redact_addresses(&format!("{error:#}"));
            let warning = format!("the old config stays in force: {cause}");
            server.health().warn("config", warning.clone());
            Err(anyhow!(warning))
        }
    }
}
