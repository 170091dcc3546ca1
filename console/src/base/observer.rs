//! What a monitor, a hub, a simulation and a replay all offer to their readers.
//!
//! The TUI, HTTP, links and alerts read an [`Observer`] and do not know which it is.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, anyhow, bail};
use qualm_agent::usage::redact_addresses;
use qualm_common::merge::{About, EndedOutage};
use qualm_common::model::event::{Event, WallTime};
use qualm_common::model::history::Page;
use qualm_common::model::id::Name;
use qualm_common::model::input::{Command, Vote};
use qualm_common::model::settings::Settings;
use qualm_common::model::view::{Depth, FleetDetail, NodeDetail, Review, Status};
use qualm_common::time::Span;
use serde::{Deserialize, Serialize};

use crate::base::health::Health;
use crate::base::journal::Journal;

/// A request for part of the recording of one of a node's monitors. Links carry it as JSON.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Excerpt {
    pub node: Name,
    /// The monitor to ask, if it is within reach.
    pub monitor: Option<String>,
    pub since: WallTime,
    pub until: WallTime,
}

/// Calls may wait for another thread or the network, for a few seconds at most. Keep them off
/// the drawing thread, and use `spawn_blocking` under Tokio.
pub trait Observer: Send + Sync + 'static {
    fn status(&self, depth: Depth) -> Result<Arc<Status>>;

    /// Lists at least the notable nodes and these, which costs far less in a large fleet.
    fn notable(&self, _named: &BTreeSet<Name>) -> Result<Arc<Status>> {
        self.status(Depth::Brief)
    }

    /// Lists every node, but may have figures only for the notable ones and these.
    fn status_for_screen(&self, _shown: &BTreeSet<Name>) -> Result<Arc<Status>> {
        self.status(Depth::Brief)
    }

    /// As [`Self::status`], with counters that do not fall when a source's do.
    fn status_for_metrics(&self, depth: Depth) -> Result<Arc<Status>> {
        self.status(depth)
    }

    /// None for a node that is not on the roster. The curves reach back over `window`.
    fn detail(&self, node: &Name, window: Span) -> Result<Option<NodeDetail>>;

    fn fleet(&self) -> Result<FleetDetail>;

    fn review(&self) -> Result<Review>;

    /// Says what was done, in words for the operator. `origin` is logged with it.
    /// The result converts to a [`super::command_outcome::CommandOutcome`].
    fn command(&self, command: Command, origin: &str) -> Result<String>;

    /// Says why every command would be refused, if that is known beforehand.
    fn why_read_only(&self) -> Option<String> {
        None
    }

    fn journal(&self) -> &Journal;

    fn health(&self) -> &Health;

    /// The latest events, oldest first.
    fn recent_events(&self, limit: usize) -> Vec<Event> {
        self.journal().recent_events(limit)
    }

    /// Its opinion of every node, and the number of the first journal entry that is newer.
    fn votes(&self) -> Result<(u64, Vec<Vote>)> {
        bail!("this is not a monitor or a hub")
    }

    /// What a hub must know in order to read its votes.
    fn about(&self) -> Result<About> {
        bail!("this is not a monitor or a hub")
    }

    /// Tells a hub that a reader of its votes needs every detector's opinion, from now on.
    fn need_every_opinion(&self) {}

    /// What it judges by now.
    fn settings(&self) -> Result<Arc<Settings>> {
        bail!("this is not a monitor or a hub")
    }

    /// Writes out what is buffered, and gives the log's file or folder.
    fn recording(&self) -> Result<Option<PathBuf>> {
        Ok(None)
    }

    /// How many bytes [`Self::recording`] has fetched, while it is fetching one from a server.
    fn fetched_bytes(&self) -> Option<u64> {
        None
    }

    /// A hub passes this on to a monitor. Anything else gives None, since it has the beats itself.
    fn forward(&self, _: &Excerpt) -> Option<Result<Vec<u8>>> {
        None
    }

    /// A hub gives, once, each outage that it was away for in whole or in part. It does not wait.
    fn take_missed_outages(&self) -> Vec<EndedOutage> {
        Vec::new()
    }

    /// Records that alerts were delivered. It does not wait.
    fn record_page(&self, _: Page) {}

    /// Puts the config file in force again. It must change nothing if it fails.
    fn read_config_again(&self) -> Result<()> {
        bail!("there is no config to reload")
    }

    /// Reads the config again, and keeps a warning in the status while the file is bad.
    fn reload(&self) -> Result<&'static str> {
        let result = self.read_config_again().map_err(|error| {
            let cause = redact_addresses(&format!("{error:#}"));
            anyhow!("the old config stays in force: {cause}")
        });
        match &result {
            Ok(()) => self.health().clear("config"),
            Err(error) => self.health().warn("config", format!("{error:#}")),
        }
        result.map(|()| "the config is reloaded")
    }
}
