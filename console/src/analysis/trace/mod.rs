//! Beats measured elsewhere: trace CSV, the output of `ping`, and recordings.

mod header;
mod lines;
mod number;
mod order;
mod ping;
mod recording;
mod table;
#[cfg(test)]
mod tests;

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use lines::Lines;
use qualm_common::detector::Sample;
use qualm_common::text::printable;
use qualm_common::time::Span;

use crate::recording::{Log, Window, is_log};

/// Two months at 10 Hz, in 1.6 GB.
const MAX_ROWS: usize = 50_000_000;

#[derive(Clone, Debug, Default, clap::Args)]
#[group(id = "trace")]
pub struct Options {
    /// The time between beats [default: measured, or 1s for ping without a clock]
    #[arg(long, value_name = "D", value_parser = interval)]
    pub interval: Option<Span>,
    /// Only this node, of a recording or a trace that holds several
    #[arg(long, value_name = "NAME")]
    pub node: Option<String>,
    #[command(flatten)]
    pub window: Window,
    /// Whether a recording's gaps that were no fault of the detector's are closed up.
    #[arg(skip)]
    pub skip_outages: bool,
}

fn interval(text: &str) -> anyhow::Result<Span> {
    let span: Span = text.parse()?;
    if span.is_zero() || span > Span::from_secs(86_400) {
        bail!("an interval must be from 1us to 1d");
    }
    Ok(span)
}

/// One beat. Times are microseconds, each on its own host's clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Row {
    pub seq: u64,
    pub sent: i64,
    pub received: i64,
}

impl Row {
    /// What a detector sees when this beat follows `before`.
    #[inline]
    pub fn sample(&self, before: &Self) -> Sample {
        let between = |from: i64, to: i64| Span::from_micros((to - from).max(0) as u64);
        let mut sample = Sample::new(between(before.received, self.received));
        sample.send_gap = between(before.sent, self.sent);
        sample.slots = u32::try_from(self.seq - before.seq).unwrap_or(u32::MAX);
        sample
    }
}

/// One sender's beats.
#[derive(Clone, Debug, Default)]
pub struct Trace {
    /// Set when the input tells senders apart.
    pub node: Option<String>,
    /// In order of arrival, and of rising `seq`: duplicates and overtaken beats are only counted.
    pub rows: Vec<Row>,
    pub duplicates: u64,
    pub overtaken: u64,
    pub lost: u64,
    /// With its fraction. None if it was not given, and there are too few beats to measure it.
    pub interval_us: Option<f64>,
    /// Without them, each row's `sent` repeats its `received`.
    pub has_send_times: bool,
    /// What was assumed or passed over in reading.
    pub notes: Vec<String>,
}

impl Trace {
    /// Distinct sequence numbers.
    pub fn arrivals(&self) -> u64 {
        self.rows.len() as u64 + self.overtaken
    }

    /// How text names it, safe to print.
    pub fn title(&self, path: &Path) -> String {
        let node = self.node.as_ref().map(|node| format!(", node {node}"));
        printable(&(name_of(path) + &node.unwrap_or_default())).into_owned()
    }

    /// Zero if it is not known.
    pub fn interval(&self) -> Span {
        Span::from_millis_f64(self.interval_us.unwrap_or(0.0) / 1e3)
    }

    /// One for each row but the first.
    pub fn samples(&self) -> impl Iterator<Item = Sample> + '_ {
        self.rows.windows(2).map(|pair| pair[1].sample(&pair[0]))
    }

    /// Puts beats that need no checking in order of arrival.
    pub fn from_rows(rows: impl IntoIterator<Item = Row>, interval: Option<Span>) -> Self {
        let mut rows: Vec<_> = rows.into_iter().collect();
        rows.sort_unstable_by_key(|row| (row.received, row.seq));
        order::sift(rows, true, interval)
    }
}

/// How messages name an input.
pub fn name_of(path: &Path) -> String {
    if path == Path::new("-") {
        "standard input".to_owned()
    } else {
        path.display().to_string()
    }
}

/// With none named, a pipe is read, as in `ping -c 600 db-1 | qualm eval`.
pub fn inputs_or_stdin(named: &[PathBuf]) -> anyhow::Result<Vec<PathBuf>> {
    match named {
        [] if io::stdin().is_terminal() => {
            bail!("name an input: a trace, a ping log or a recording")
        }
        [] => Ok(vec!["-".into()]),
        _ => Ok(named.to_vec()),
    }
}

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
    let traces = if path == Path::new("-") {
        read_stream(&name, io::stdin().lock(), None, options)
    } else if path.is_dir() {
        recording::read(&Log::open(path, &options.window)?, options)
    } else {
        let file = File::open(path).with_context(|| format!("cannot open {name}"))?;
        read_stream(&name, file, path.is_file().then_some(path), options)
    };
    traces
        .and_then(|traces| choose(traces, options))
        .context(name)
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
        Err(_) if ping::is_in(lines.head()) => vec![ping::read(&mut lines, options.interval)?],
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
