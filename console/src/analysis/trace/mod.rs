//! Beats measured elsewhere: trace CSV, the output of `ping` and `fping`, and recordings.

mod beats;
mod header;
mod lines;
mod number;
mod options;
mod order;
mod ping;
mod recording;
mod table;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
pub use beats::{Row, Trace, name_of};
use lines::Lines;
pub use options::Options;
use qualm_common::model::id::Name;

use crate::base::draft;
use crate::recording::{Log, Window, is_log};

/// Reads an input that holds one sender. `-` is standard input.
pub fn read(path: &Path, options: &Options) -> anyhow::Result<Trace> {
    match <[Trace; 1]>::try_from(read_all(path, options)?) {
        Ok([trace]) => Ok(trace),
        Err(traces) => bail!(
            "{} holds {} nodes, and one is needed: choose with --node from {}",
            name_of(path),
            traces.len(),
            some_names(&traces)
        ),
    }
}

/// Reads a trace for each sender in the input, whose format is recognised from its content.
pub fn read_all(path: &Path, options: &Options) -> anyhow::Result<Vec<Trace>> {
    let name = name_of(path);
    draft::protect_inputs("trace", [path]);
    let traces = if path == Path::new("-") {
        read_stream(&name, io::stdin().lock(), None, options)
    } else if path.is_dir() {
        let log = Log::open(path, &options.window)?;
        draft::protect_inputs("recording", log.files());
        recording::read(&log, options)
    } else {
        let file = File::open(path).with_context(|| format!("cannot open {name}"))?;
        read_stream(&name, file, path.is_file().then_some(path), options)
    };
    traces
        .and_then(|traces| choose(traces, options))
        .context(name)
}

/// Reads the senders of several inputs, each with a name of its own. A trace that gives none is
/// called after its file, less the endings.
pub fn read_senders(paths: &[PathBuf], options: &Options) -> anyhow::Result<Vec<(Name, Trace)>> {
    let mut senders = BTreeMap::new();
    for path in paths {
        let unzipped = match path.extension() {
            Some(ending) if ending.eq_ignore_ascii_case("gz") => path.with_extension(""),
            _ => path.clone(),
        };
        let stem = unzipped.file_stem().unwrap_or_default().to_string_lossy();
        for trace in read_all(path, options)? {
            let name = trace.node.as_deref().unwrap_or(&stem).parse::<Name>();
            let name = name.with_context(|| trace.title(path))?;
            if let Some((first, _)) = senders.insert(name.clone(), (path, trace)) {
                bail!(
                    "{} and {} both hold beats from {name}: give one",
                    name_of(first),
                    name_of(path)
                );
            }
        }
    }
    Ok(senders
        .into_iter()
        .map(|(name, (_, trace))| (name, trace))
        .collect())
}

/// `file` is where the input can be opened again, which a pipe cannot.
fn read_stream(
    name: &str,
    input: impl Read,
    file: Option<&Path>,
    options: &Options,
) -> anyhow::Result<Vec<Trace>> {
    let (start, input) = lines::peek(input, 16)?;
    let Window { since, until } = options.window;
    match (is_log(&start), file) {
        (true, Some(file)) => recording::read(&Log::open(file, &options.window)?, options),
        (true, None) => recording::read(&Log::from_reader(name, input, &options.window)?, options),
        (false, _) if since.or(until).is_some() => {
            bail!("--since and --until apply only to recordings")
        }
        (false, _) => parse(input, options),
    }
}

fn some_names(traces: &[Trace]) -> String {
    let names = traces.iter().filter_map(|trace| trace.node.as_deref());
    let more = if traces.len() > 8 { ", ..." } else { "" };
    names.take(8).collect::<Vec<_>>().join(", ") + more
}

fn choose(mut traces: Vec<Trace>, options: &Options) -> anyhow::Result<Vec<Trace>> {
    let Some(node) = &options.node else {
        return Ok(traces);
    };
    let names = some_names(&traces);
    traces.retain(|trace| trace.node.as_ref() == Some(node));
    match (traces.is_empty(), names.is_empty()) {
        (true, true) => bail!("it names no nodes, so --node does not apply"),
        (true, false) => bail!("it has no node {node:?}, only {names}"),
        (false, _) => Ok(traces),
    }
}

/// Reads trace CSV or ping output, plain or gzipped.
pub fn parse(input: impl Read, options: &Options) -> anyhow::Result<Vec<Trace>> {
    let mut lines = Lines::open(input)?;
    let mut traces = match header::find(lines.head()) {
        Ok(header) => table::read(&mut lines, &header, options.interval)?,
        Err(_) if ping::is_in(lines.head()) => ping::read(&mut lines, options.interval)?,
        Err(error) => return Err(error),
    };
    if lines.was_cut_short() {
        let note = "the gzip stream is cut short, and was read as far as it goes";
        for trace in &mut traces {
            trace.notes.push(note.to_owned());
        }
    }
    Ok(traces)
}
