//! Recordings and histories.

use std::io;

use anyhow::Result;
use clap::ValueEnum;
use qualm::internals::analysis::Uptime;
use qualm::internals::export::{self, Format, Selection};
use qualm::internals::recording::{Log, Rerun, Window, log_around};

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
    read_log(&log_around(unpacked)?)
}
