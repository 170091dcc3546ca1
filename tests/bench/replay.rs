//! A replay that is steered as the console steers one.

use std::path::Path;

use anyhow::{Context, Result};
use qualm::internals::base::{Observed, Steer};
use qualm::internals::recording::{Log, Rerun, Window, replay};
use qualm_common::model::view::Depth;
use qualm_common::time::{Moment, Span};

/// A paused replay.
pub struct Replay(Observed);

impl Replay {
    pub fn open(path: &Path) -> Result<Self> {
        replay(Log::open(path, &Window::default())?, &Rerun::default()).map(Self)
    }

    /// Fetches what the console draws after a seek: the status, the events, and a minute of one
    /// node's curves. Tells whether the engine had seen the whole run.
    pub fn seek(&self, to: Moment) -> Result<bool> {
        let (observer, playback) = (&self.0.observer, self.0.playback.as_ref());
        let playback = playback.context("a replay can be steered")?;
        playback.steer(Steer::Pause(true));
        playback.steer(Steer::Seek(to));
        let status = observer.status(Depth::Brief)?;
        observer.recent_events(100);
        if let Some(node) = status.nodes.first() {
            observer.detail(&node.name, Span::from_secs(60))?;
        }
        Ok(playback.timeline().note.is_none())
    }
}
