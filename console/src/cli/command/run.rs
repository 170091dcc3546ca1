//! `qualm run`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use qualm_common::detector::Spec;
use qualm_common::time::Moment;

use crate::base::health::Health;
use crate::base::observed::{Mode, Observed};
use crate::base::output::{print, print_json, remark};
use crate::cli::flags::console::ConsoleFlags;
use crate::cli::outcome::Outcome;
use crate::config;
use crate::config::{BUILTINS, Config};
use crate::recording::{Recorder, Target};
use crate::run::sim;
use crate::run::sim::{Report, Simulation, Watched};
use crate::ui::progress::with_bar;
use crate::ui::table::table;
use crate::ui::{results, tui};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A TOML file, or the name of a built-in scenario
    #[arg(required_unless_present = "list")]
    scenario: Option<String>,
    /// List the built-in scenarios
    #[arg(long, conflicts_with = "scenario")]
    list: bool,
    /// Print a built-in scenario's file, to start your own from
    #[arg(long, conflicts_with = "list")]
    show: bool,
    /// Print the status, events, scores and failed expectations as JSON
    #[arg(long)]
    json: bool,
    /// Use this seed instead of the scenario's
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Replace the scenario's detectors; the first is the verdict
    #[arg(long, value_name = "SPEC")]
    detector: Vec<Spec>,
    /// Write the session log here
    #[arg(long, value_name = "LOG")]
    record: Option<PathBuf>,
    /// Replace the log if it exists
    #[arg(long)]
    force: bool,
    /// Play it in the console, where the fault keys work
    #[arg(long)]
    watch: bool,
    /// Simulated seconds in a real one, at the start
    #[arg(long, value_name = "X", default_value_t = 1.0, value_parser = speed, requires = "watch")]
    speed: f64,
    #[command(flatten)]
    console: ConsoleFlags,
}

fn speed(text: &str) -> Result<f64> {
    let speed = text.trim_end_matches('x').parse().ok();
    speed
        .filter(|&speed| speed > 0.0)
        .context("a speed is a number above zero")
}

pub fn run(args: Args) -> Result<Outcome> {
    let Some(name) = &args.scenario else {
        return list();
    };
    if args.show {
        print(config::builtin(name)?.trim_end())?;
        return Ok(Outcome::Fine);
    }
    let mut config = config::scenario(name)?;
    config.scenario.seed = args.seed.unwrap_or(config.scenario.seed);
    if !args.detector.is_empty() {
        config.set_detectors(args.detector.clone())?;
    }
    let report = play(name, &config, &args)?;
    let printed = if args.json {
        report
            .failed
            .iter()
            .for_each(|f| remark(format_args!("FAILED {}", f.message)));
        print_json(&report)
    } else {
        print(results::simulation::text(name, &report)).map_err(Into::into)
    };
    if report.failed.is_empty() {
        printed.map(|()| Outcome::Fine)
    } else {
        // A reader that left early must not turn a failure into a success.
        Ok(Outcome::Trouble)
    }
}

fn play(name: &str, config: &Config, args: &Args) -> Result<Report> {
    let mut simulation = Simulation::new(config).with_context(|| format!("cannot run {name}"))?;
    let health = Arc::new(Health::default());
    if args.watch {
        tui::require_terminal()?;
    }
    // The console's export and scroll-back need a recording, if only a temporary one.
    if args.watch || args.record.is_some() {
        let target = Target {
            file: args.record.clone(),
            overwrite: args.force,
            lossless: true,
            ..Target::default()
        };
        let (budget, settings) = (config.recording.budget.0, &config.settings);
        let recorder = Recorder::start(target, budget, settings, sim::EPOCH, health.clone());
        simulation.record(recorder?);
    }
    if !args.watch {
        return with_progress(name, simulation);
    }
    let watched = Watched::start(simulation, args.speed, health)?;
    let source = Observed {
        observer: watched.clone(),
        mode: Mode::Simulation,
        title: name.to_owned(),
        playback: Some(watched.clone()),
    };
    let shown = args.console.open(source);
    let report = watched.finish();
    shown.and(report)
}

fn with_progress(name: &str, mut simulation: Simulation) -> Result<Report> {
    const STEPS: u64 = 1_000;
    let whole = simulation.end().since(Moment::ZERO);
    with_bar(name, STEPS as usize, |progress| {
        for step in 1..STEPS {
            simulation.run_until(Moment::ZERO + whole * step / STEPS);
            progress.step();
        }
    });
    simulation.run()
}

fn list() -> Result<Outcome> {
    let row = |&(name, text): &(&str, &str)| {
        let description = config::parse(text, name, Path::new(""))?
            .scenario
            .description;
        Ok(vec![name.to_owned(), description])
    };
    let rows: Vec<_> = BUILTINS.iter().map(row).collect::<Result<_>>()?;
    print(table(&["scenario", "shows"], &rows))?;
    Ok(Outcome::Fine)
}
