//! `qualm eval`.

use std::io;
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use qualm_common::detector::Spec;
use qualm_common::time::Span;
use rayon::prelude::*;

use crate::analysis::eval::report::{Evaluation, Report};
use crate::analysis::eval::score::{DEFAULT_WARMUP, DetectorRun};
use crate::analysis::{eval, trace};
use crate::base::{files, output};
use crate::cli::flags::recording::{TraceFlags, inputs_or_stdin, positive_span};
use crate::ui::progress::with_bar;
use crate::ui::results;
use crate::ui::results::sweep;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Trace CSV, ping output or recordings; - is standard input
    #[arg(value_name = "INPUT")]
    inputs: Vec<PathBuf>,
    /// A detector to score, such as chen:margin=50ms; repeatable [default: all of them]
    #[arg(long = "detector", value_name = "SPEC")]
    detectors: Vec<Spec>,
    #[command(flatten)]
    reading: TraceFlags,
    /// Leave out a recording's restarts, injected outages and monitor stalls
    #[arg(long)]
    skip_outages: bool,
    /// Arrivals to learn from before scoring starts
    #[arg(long, value_name = "N", default_value_t = DEFAULT_WARMUP)]
    warmup: usize,
    /// Turn each detector's main setting until its mean detection time is at or just under this
    #[arg(long = "match", value_name = "D", value_parser = positive_span)]
    matched_to: Option<Span>,
    /// Draw each detector's curve of mistakes against detection time
    #[arg(long)]
    sweep: bool,
    /// Write those curves as SVG
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Replace the plot's file if it exists
    #[arg(long, requires = "plot")]
    force: bool,
    /// Print CSV instead: each detector's timeout in ms after each arrival
    #[arg(long, conflicts_with_all = ["json", "sweep", "plot"])]
    timeouts: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(serde::Serialize)]
struct Printed<'a> {
    inputs: &'a [Report],
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let reading = args.reading.options(args.skip_outages);
    let inputs = inputs_or_stdin(&args.inputs)?;
    let plan = Evaluation {
        detectors: match &args.detectors[..] {
            [] => eval::all_detectors(),
            given => given.to_vec(),
        },
        warmup: args.warmup,
        matched_to: args.matched_to,
        sweeps: args.sweep || args.plot.is_some(),
    };
    if args.timeouts {
        let [path] = &inputs[..] else {
            bail!("--timeouts takes one input");
        };
        return print_timeouts(path, &reading, plan);
    }
    if let Some(path) = args.plot.as_ref().filter(|p| p.is_file() && !args.force) {
        // Fails now, with the usual words, and not after the sweep.
        files::create(path, false)?;
    }
    let mut reports = Vec::new();
    for path in &inputs {
        reports.extend(evaluate(path, &reading, &plan)?);
    }
    if let Some(path) = &args.plot {
        write_plot(path, args.force, &reports)?;
    }
    if args.json {
        output::print_json(&Printed { inputs: &reports })?;
    } else {
        let parts = reports.iter().flat_map(|report| {
            let drawn = args.sweep && !report.results.is_empty();
            std::iter::once(results::eval::text(report))
                .chain(drawn.then(|| sweep::text(&report.results)))
        });
        output::print(parts.collect::<Vec<_>>().join("\n\n"))?;
    }
    Ok(())
}

fn evaluate(
    path: &Path,
    reading: &trace::Options,
    plan: &Evaluation,
) -> anyhow::Result<Vec<Report>> {
    with_bar(&trace::name_of(path), 1, |progress| {
        let traces = trace::read_all(path, reading)?;
        progress.expect(traces.len() * plan.detectors.len());
        progress.step();
        let report = |trace| plan.run(path, trace, progress);
        Ok(traces.par_iter().map(report).collect())
    })
}

fn write_plot(path: &Path, force: bool, reports: &[Report]) -> anyhow::Result<()> {
    let scored: Vec<_> = reports.iter().filter(|r| !r.results.is_empty()).collect();
    match scored.len() {
        0 => output::remark("no plot was written, since nothing could be scored"),
        1..=sweep::MAX_PANELS => files::create(path, force)?
            .write_all(sweep::svg(&scored).as_bytes())
            .with_context(|| format!("cannot write {}", path.display()))?,
        _ => bail!(
            "a plot holds at most {} traces: choose one with --node",
            sweep::MAX_PANELS
        ),
    }
    Ok(())
}

fn print_timeouts(
    path: &Path,
    reading: &trace::Options,
    mut plan: Evaluation,
) -> anyhow::Result<()> {
    let trace = trace::read(path, reading)?;
    let mut notes = trace.notes.clone();
    if plan.matched_to.is_some() {
        let (name, steps) = (trace::name_of(path), plan.detectors.len());
        let report = with_bar(&name, steps, |progress| plan.run(path, &trace, progress));
        for (spec, result) in plan.detectors.iter_mut().zip(report.results) {
            *spec = result.score.spec;
        }
        notes = report.notes;
    }
    notes.iter().for_each(output::remark);
    let interval_us = trace.interval_us.with_context(|| {
        let name = trace::name_of(path);
        format!("{name}: the interval cannot be measured, so give --interval")
    })?;
    let mut out = io::BufWriter::new(io::stdout().lock());
    let mut header = vec!["seq".to_owned()];
    header.extend(plan.detectors.iter().map(Spec::to_string));
    csv::Writer::from_writer(&mut out).write_record(&header)?;
    let runs = plan.detectors.iter();
    let mut runs: Vec<_> = runs
        .map(|spec| DetectorRun::new(spec, interval_us))
        .collect();

    for row in &trace.rows {
        write!(out, "{}", row.seq)?;
        for run in &mut runs {
            let micros = run.arrive(row).as_micros();
            write!(out, ",{}.{:03}", micros / 1_000, micros % 1_000)?;
        }
        writeln!(out)?;
    }
    Ok(out.flush()?)
}
