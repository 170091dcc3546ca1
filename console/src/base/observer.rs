//! The one face that a monitor, a hub, a simulation and a replay all show.
//!
//! The TUI, HTTP, links and alerts read an [`Observer`] and do not know which it is.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, bail};
use qualm_common::model::event::Event;
use qualm_common::model::id::Name;
use qualm_common::model::input::{Command, Vote};
use qualm_common::model::settings::Settings;
use qualm_common::model::view::{Depth, FleetDetail, NodeDetail, Review, Status};
use qualm_common::time::Span;

use crate::base::health::Health;
use crate::base::journal::Journal;

/// Calls may wait for another thread or the network, for a few seconds at most. Keep them off
/// the drawing thread, and use `spawn_blocking` under Tokio.
pub trait Observer: Send + Sync + 'static {
    fn status(&self, depth: Depth) -> Result<Arc<Status>>;

    /// None for a node that is not on the roster. The curves reach back over `window`.
    fn detail(&self, node: &Name, window: Span) -> Result<Option<NodeDetail>>;

    fn fleet(&self) -> Result<FleetDetail>;

    fn review(&self) -> Result<Review>;

    /// Says what was done, in words for the operator. `origin` is logged with it.
    fn command(&self, command: Command, origin: &str) -> Result<String>;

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

    /// What it judges by now.
    fn settings(&self) -> Result<Arc<Settings>> {
        bail!("this is not a monitor or a hub")
    }

    /// Writes out what is buffered, and gives the log's file or folder.
    fn recording(&self) -> Result<Option<PathBuf>> {
        Ok(None)
    }

    /// Reads the config again. A bad one leaves the old in force.
    fn reload(&self) -> Result<String> {
        bail!("there is no config to reload")
    }
}
