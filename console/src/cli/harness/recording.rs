//! Recordings, for benchmarks and fuzzing.

use std::io;
use std::path::Path;

use anyhow::{Context, Result};
use clap::ValueEnum;
use qualm_common::model::view::Depth;
use qualm_common::time::{Moment, Span};

use crate::analysis::past::Uptime;
use crate::base::observed::{Observed, Steer};
pub use crate::recording::internals::Sizes;
use crate::recording::{Log, Rerun, Window, internals};
use crate::ui::export::{self, Format, Selection};

/// Reads the bytes as a log in every way that the commands do. An error is fine, and a panic is not.
pub fn read_log(bytes: &[u8]) -> Result<()> {
    let log = Log::from_reader("input", bytes, &Window::default())?;
    for &format in Format::value_variants() {
        export::write(&log, format, &Selection::default(), io::sink())?;
    }
    Uptime::of(&log)?;
    let anew = Rerun {
        recompute: true,
        ..Rerun::default()
    };
    log.incidents(&anew, |found| drop(found.incident.explanation()))
}

/// Takes the bytes for a block's contents, which checksums would keep a fuzzer from ever reaching.
pub fn read_block(unpacked: &[u8]) -> Result<()> {
    read_log(&internals::log_around(unpacked)?)
}

pub fn sizes(path: &Path) -> Result<Sizes> {
    internals::sizes(&Log::open(path, &Window::default())?)
}

/// A paused replay.
pub struct Replay(Observed);

impl Replay {
    pub fn open(path: &Path) -> Result<Self> {
        crate::run::replay::replay(Log::open(path, &Window::default())?, &Rerun::default())
            .map(Self)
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
