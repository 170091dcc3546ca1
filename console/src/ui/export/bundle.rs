//! What the console's export key writes.

use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::events::EventWriter;
use super::selection::{Format, Selection};
use super::write::write;
use crate::base::draft;
use crate::base::observed::Observed;
use crate::recording::Log;

/// A key press should not start minutes of work. `qualm export` has no such limit.
const LATEST_BYTES: u64 = 32 << 20;
const EVENTS: [(Format, &str); 2] = [(Format::Jsonl, "jsonl"), (Format::Csv, "csv")];
const FROM_INPUTS: [(Format, &str); 2] = [(Format::Html, "html"), (Format::Qlog, "qlog")];

/// Writes the events to the current folder, and a report and the recording if there is one.
pub fn bundle(source: &Observed) -> Result<Vec<PathBuf>> {
    let folder = std::env::current_dir().context("cannot find the current folder")?;
    let stem = unused_stem(&folder);
    let log = Log::of(&source.past)?;
    let mut written = Vec::new();
    let mut save = |extension, fill: &dyn Fn(File) -> Result<()>| {
        written.push(stem.with_extension(extension));
        draft::write(&stem.with_extension(extension), false, fill)
    };
    if let Some(log) = log {
        let latest = log.latest(LATEST_BYTES);
        for (log, formats) in [(&log, EVENTS), (&latest, FROM_INPUTS)] {
            for (format, extension) in formats {
                save(extension, &|file| {
                    write(log, format, &Selection::default(), file).map(drop)
                })?;
            }
        }
    } else {
        let events = source.observer.recent_events(usize::MAX);
        for (format, extension) in EVENTS {
            save(extension, &|file| {
                let mut writer = EventWriter::new(format, std::io::BufWriter::new(file))?;
                events.iter().try_for_each(|event| writer.write(event))?;
                Ok(writer.finish()?)
            })?;
        }
    }
    Ok(written)
}

fn unused_stem(folder: &Path) -> PathBuf {
    let name = jiff::Zoned::now()
        .strftime("qualm-%Y%m%d-%H%M%S")
        .to_string();
    let is_taken = |stem: &Path| {
        let mut formats = EVENTS.iter().chain(&FROM_INPUTS);
        formats.any(|(_, extension)| stem.with_extension(extension).exists())
    };
    let (mut stem, mut number) = (folder.join(&name), 1);
    while is_taken(&stem) {
        number += 1;
        stem = folder.join(format!("{name}-{number}"));
    }
    stem
}
