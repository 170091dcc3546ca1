//! Where the past of an observed cluster can be read.

use std::path::PathBuf;

use anyhow::Result;
use qualm_common::model::event::WallTime;
use qualm_common::model::id::Name;
use serde::{Deserialize, Serialize};

/// A request for part of the recording of one of a node's monitors. Links carry it as JSON.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Excerpt {
    pub node: Name,
    /// The monitor to ask, if it is within reach.
    pub monitor: Option<String>,
    pub since: WallTime,
    pub until: WallTime,
}

/// Something that may keep a recording or a history, or that can fetch one.
pub trait Recorded: Send + Sync + 'static {
    /// Writes out what is buffered, and gives the log's file or folder if there is a log.
    fn recording(&self) -> Result<Option<PathBuf>> {
        Ok(None)
    }

    /// Says how many bytes have come, while [`Self::recording`] is fetching from a server.
    fn fetched_bytes(&self) -> Option<u64> {
        None
    }

    /// Asks a monitor for its beats. Gives None if the beats are in the recording itself.
    fn forward(&self, _excerpt: &Excerpt) -> Option<Result<Vec<u8>>> {
        None
    }
}
