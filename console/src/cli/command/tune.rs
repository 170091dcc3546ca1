//! `qualm tune`.

use std::path::PathBuf;

use qualm_common::time::Span;

use crate::analysis::eval::score::{DEFAULT_WARMUP, Stretch};
use crate::analysis::eval::{positive_span, progress};
use crate::analysis::trace;
use crate::analysis::tune::{System, Tuner, Wish};
use crate::base::output;
use crate::cli::outcome::Outcome;

#[derive(Debug, clap::Args)]
#[command(group(clap::ArgGroup::new("goal").required(true).multiple(true)))]
pub struct Args {
    /// Trace CSV, ping output or recordings, which get one setting between them; - is standard input
    #[arg(value_name = "INPUT")]
    inputs: Vec<PathBuf>,
    /// The mean time from a crash to its detection
    #[arg(long, value_name = "D", group = "goal", value_parser = positive_span)]
    detect_within: Option<Span>,
    /// The mean time between one node's false alarms
    #[arg(long, value_name = "D", group = "goal", value_parser = positive_span)]
    mistake_every: Option<Span>,
    /// Whose settings to give
    #[arg(
        long = "for",
        value_name = "SYSTEM",
        value_enum,
        ignore_case = true,
        default_value_t
    )]
    system: System,
    #[command(flatten)]
    reading: trace::Options,
    /// Arrivals to learn from before scoring starts
    #[arg(long, value_name = "N", default_value_t = DEFAULT_WARMUP)]
    warmup: usize,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(mut args: Args) -> anyhow::Result<Outcome> {
    // Suspecting a node that really was away is no mistake.
    args.reading.skip_outages = true;
    let inputs = trace::inputs_or_stdin(&args.inputs)?;
    let bar = progress::bar("tuning", inputs.len());
    let mut traces = Vec::new();
    for path in &inputs {
        let read = trace::read_all(path, &args.reading)?;
        traces.extend(read.into_iter().map(|trace| (trace.title(path), trace)));
        bar.inc(1);
    }
    let (mut stretches, mut notes) = (Vec::new(), Vec::new());
    for (title, trace) in &traces {
        let stretch = Stretch::after_warmup(trace, args.warmup);
        let remarks = trace.notes.iter().chain(stretch.as_ref().err());
        notes.extend(remarks.map(|note| format!("{title}: {note}")));
        stretches.extend(stretch);
    }
    let mut recommendation = Tuner::new(&stretches, args.system, &bar).recommend(Wish {
        detect_within: args.detect_within,
        mistake_every: args.mistake_every,
    })?;
    bar.finish_and_clear();
    recommendation.notes.extend(notes);
    if args.json {
        output::print_json(&recommendation)?;
    } else {
        output::print(recommendation.text())?;
    }
    Ok(Outcome::trouble_if(!recommendation.met))
}
