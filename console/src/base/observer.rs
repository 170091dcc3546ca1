//! A cluster as the console sees it, whether it is live, remote, simulated or recorded.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Result, bail};
use qualm_common::model::event::Event;
use qualm_common::model::id::Name;
use qualm_common::model::input::Command;
use qualm_common::model::settings::Settings;
use qualm_common::model::view::{Depth, FleetDetail, NodeDetail, Review, Status};
use qualm_common::time::Span;

use crate::base::command_outcome::CommandOutcome;

/// In a fleet of more nodes than this, a screen gets figures only for the nodes that it shows.
pub const LARGE_FLEET: usize = 500;

/// An observer tells what has changed, gives views of the present, and takes commands.
///
/// Calls may wait for another thread or the network, for a few seconds at most. Keep them off
/// the drawing thread, and use `spawn_blocking` under Tokio.
pub trait Observer: Send + Sync + 'static {
    /// Gives the latest events, oldest first.
    fn recent_events(&self, limit: usize) -> Vec<Event>;

    fn status(&self, depth: Depth) -> Result<Arc<Status>>;

    /// Lists every node, but may have figures only for the notable nodes and those shown.
    fn status_for_screen(&self, _shown: &BTreeSet<Name>) -> Result<Arc<Status>> {
        self.status(Depth::Brief)
    }

    /// Gives None for a node that is not on the roster. The curves reach back over `window`.
    fn detail(&self, node: &Name, window: Span) -> Result<Option<NodeDetail>>;

    fn fleet(&self) -> Result<FleetDetail>;

    fn review(&self) -> Result<Review>;

    /// Gives the settings by which the verdicts are made.
    fn settings(&self) -> Result<Arc<Settings>> {
        bail!("the settings are not known here")
    }

    /// Carries out an operator's command, and logs `origin` with it.
    fn command(&self, command: Command, origin: &str) -> CommandOutcome;
}
