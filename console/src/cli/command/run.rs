//! `qualm run`.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use anyhow::{Context, Result};
use qualm_common::detector::Spec;
use qualm_common::model::view::Depth;
use qualm_common::time::Moment;
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

use super::order::user_name;
use crate::base::draft::{self, Draft};
use crate::base::health::Health;
use crate::base::observed::{Mode, Observed};
use crate::base::output::{print, print_json, remark};
use crate::cli::flags::client::CredentialFlags;
use crate::cli::flags::console::ConsoleFlags;
use crate::cli::outcome::Outcome;
use crate::config;
use crate::config::{BUILTINS, Config};
use crate::recording::{HISTORY_FOLDER, Recorder, Target};
use crate::run::game_day::GameDay;
use crate::run::sim;
use crate::run::sim::{Report, Simulation, Watched};
use crate::serve::http::Client;
use crate::serve::link::status_of;
use crate::ui::progress::with_bar;
use crate::ui::table::table;
use crate::ui::{results, tui};

const INVARIANTS_UNCHECKED: &str = "note: no invariant was checked, since `invariants = true` is checked only by qualm's own tests";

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
    /// Write the first hub's history into this new folder
    #[arg(long, value_name = "DIR")]
    history: Option<PathBuf>,
    /// Replace the log if it exists. With --url, go ahead with faults that put a group at risk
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
    /// Play its faults on the running cluster behind this monitor or hub, and check its expectations there
    // It does not read QUALM_URL, with which a simulation would become a game day unasked.
    #[arg(long, env = "QUALM_RUN_URL", help_heading = "Game day")]
    #[arg(conflicts_with_all = ["list", "show", "seed", "detector", "record", "history", "watch"])]
    url: Option<String>,
    /// Write the game day's results here, as JUnit XML. Only an earlier report is replaced
    #[arg(
        long,
        value_name = "FILE",
        env = "QUALM_JUNIT",
        requires = "url",
        help_heading = "Game day"
    )]
    junit: Option<PathBuf>,
    #[command(flatten, next_help_heading = "Game day")]
    credentials: CredentialFlags,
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
    draft::protect_inputs("scenario", [name]);
    if let Some(url) = &args.url {
        return game_day(name, url, &args);
    }
    let mut config = config::scenario(name)?;
    config.scenario.seed = args.seed.unwrap_or(config.scenario.seed);
    if !args.detector.is_empty() {
        config.set_detectors(args.detector.clone())?;
    }
    let report = play(name, &config, &args)?;
    if config.scenario.wants_invariants {
        remark(INVARIANTS_UNCHECKED);
    }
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

/// A report's root element is looked for within this much of its start.
const JUNIT_HEAD_BYTES: u64 = 64 << 10;

/// A job that runs again replaces its report unasked, so only the content can show a slip.
fn check_junit(path: &Path) -> Result<()> {
    if path.is_file() && !path.starts_with("/dev/stdout") {
        let mut head = Vec::new();
        let read =
            File::open(path).and_then(|file| file.take(JUNIT_HEAD_BYTES).read_to_end(&mut head));
        read.with_context(|| format!("cannot read {}", path.display()))?;
        anyhow::ensure!(
            head.is_empty() || results::junit::is_report(&head),
            "{} already exists and is not a JUnit report: choose another name for --junit",
            path.display()
        );
    }
    draft::check(path, true)
}

fn game_day(name: &str, url: &str, args: &Args) -> Result<Outcome> {
    // A path that cannot be written must be found before the faults, and not after.
    args.junit.as_deref().map_or(Ok(()), check_junit)?;
    let client = Client::new(url, &args.credentials.credentials())?;
    let config = config::scenario_on(name, Some(&status_of(&client, Depth::Brief)?))?;
    let is_interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM, SIGHUP, SIGQUIT] {
        signal_hook::flag::register(signal, is_interrupted.clone())?;
    }
    let origin = format!("{}'s game day", user_name());
    let day = GameDay::prepare(&client, &config, args.force, origin);
    let day = day.with_context(|| format!("cannot play {name}, and nothing was done"))?;
    let report = day.play(&is_interrupted, |check| {
        remark(results::game_day::progress(check))
    });
    let saved = args.junit.as_deref().map_or(Ok(()), |path| {
        draft::write_text(path, true, &results::junit::xml(name, &report))
    });
    let printed = if args.json {
        print_json(&report)
    } else {
        print(results::game_day::text(name, &report)).map_err(Into::into)
    };
    saved?;
    if report.failed.is_empty() {
        printed.map(|()| Outcome::Fine)
    } else {
        Ok(Outcome::Trouble)
    }
}

fn play(name: &str, config: &Config, args: &Args) -> Result<Report> {
    let simulation = Simulation::new(config).with_context(|| format!("cannot run {name}"))?;
    let Some(path) = &args.record else {
        return play_recorded(name, simulation, config, args, None);
    };
    // The file stays open, since the reader of a pipe would take its close for the end.
    let (draft, _file) = Draft::begin(path, args.force)?;
    let report = play_recorded(name, simulation, config, args, Some(draft.aside()))
        .with_context(|| format!("{} was not written", path.display()))?;
    draft.finish().map(|()| report)
}

fn play_recorded(
    name: &str,
    mut simulation: Simulation,
    config: &Config,
    args: &Args,
    record: Option<&Path>,
) -> Result<Report> {
    let health = Arc::new(Health::default());
    if args.watch {
        tui::require_terminal()?;
    }
    // The console's export and scroll-back need a recording, if only a temporary one.
    if args.watch || record.is_some() {
        let target = Target {
            file: record.map(Path::to_owned),
            overwrite: true,
            lossless: true,
            ..Target::default()
        };
        let (budget, settings) = (config.recording.budget.0, &config.settings);
        let recorder = Recorder::start(target, budget, settings, sim::EPOCH, health.clone());
        simulation.record(recorder?);
    }
    if let Some(folder) = &args.history {
        let is_new = !folder.join(HISTORY_FOLDER).exists();
        anyhow::ensure!(is_new, "{} holds a history already", folder.display());
        let target = Target {
            state_dir: Some(folder.clone()),
            lossless: true,
            ..Target::default()
        };
        simulation.keep_history(target, config.recording.budget.0)?;
    }
    if !args.watch {
        return with_progress(name, simulation);
    }
    let watched = Watched::start(simulation, args.speed, health)?;
    let source = Observed::played(watched.clone(), Mode::Simulation, name.to_owned());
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
