//! The command line. Each subcommand keeps its flags in its own file.

mod command;
mod flags;
pub mod harness;
mod headless;
mod outcome;

use clap::{Parser, Subcommand};

use self::outcome::Outcome;
use crate::base::logging::{LogFilter, Logging};

/// A failure-detection console for clusters.
#[derive(Debug, Parser)]
#[command(
    name = "qualm",
    version,
    after_help = "Start with `qualm demo`.\nExit status: 0 fine, 1 a check failed or something is down, 2 bad usage or input."
)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
    /// What to log: off, error, warn, info, debug or trace, for all parts or as in warn,hub=debug
    #[arg(
        id = "log-filter",
        long = "log",
        value_name = "FILTER",
        env = "QUALM_LOG"
    )]
    #[arg(default_value = "info", global = true, display_order = 900)]
    log: LogFilter,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Open the console on real agent processes, with nothing to set up
    Demo(Box<command::demo::Args>),
    /// Run a monitor under the console
    Watch(Box<command::watch::Args>),
    /// Run a monitor without a terminal, printing each event as a JSON line
    Monitor(Box<command::monitor::Args>),
    /// Merge monitors into one view
    Hub(Box<command::hub::Args>),
    /// Open the console on running monitors or hubs
    Attach(Box<command::attach::Args>),
    /// Take one look, and exit with 1 on trouble
    Status(Box<command::status::Args>),
    /// Inject a fault into a node's agent
    Inject(Box<command::inject::Args>),
    /// End a node's injected faults, or everyone's
    Recover(Box<command::recover::Args>),
    /// Drop what the detectors have learnt about a node
    Reset(Box<command::reset::Args>),
    /// Take a node off the roster
    Forget(Box<command::forget::Args>),
    /// Mute a node's alerts for a while
    Maintain(Box<command::maintain::Args>),
    /// Play a scenario on virtual time
    Run(Box<command::run::Args>),
    /// Open the console on a recording
    Replay(Box<command::replay::Args>),
    /// Write a recording as events, a trace, histograms or a report
    Export(Box<command::export::Args>),
    /// Give the cause of each suspicion in a recording
    Why(Box<command::why::Args>),
    /// Score detectors on traces, ping logs or recordings
    Eval(Box<command::eval::Args>),
    /// Recommend detector settings for a goal
    Tune(Box<command::tune::Args>),
    /// Rerun the papers' experiments
    Papers(Box<command::papers::Args>),
    /// Send beats for many nodes from one process, for load tests
    Swarm(Box<command::swarm::Args>),
    /// Write a config, keys and a certificate for a new cluster
    Init(Box<command::init::Args>),
    /// Derive a node's key from the cluster key
    Key(Box<command::key::Args>),
    /// Validate a config or a scenario
    Check(Box<command::check::Args>),
    /// Run the agent, as qualm-agent does
    Agent(Box<command::agent::Args>),
    /// Print shell completions
    Completions(Box<command::completions::Args>),
    /// Write the man pages
    Man(Box<command::man::Args>),
}

pub fn main() -> std::process::ExitCode {
    outcome::report(run())
}

fn run() -> anyhow::Result<Outcome> {
    let Cli { command, log } = Cli::parse();
    // The agent keeps its own log, and should cost no more here than as `qualm-agent`.
    let logs = !matches!(command, Command::Agent(_));
    let _logging = logs.then(|| Logging::start(log)).transpose()?;
    match command {
        Command::Demo(args) => command::demo::run(*args),
        Command::Watch(args) => command::watch::run(*args),
        Command::Monitor(args) => command::monitor::run(*args),
        Command::Hub(args) => command::hub::run(*args),
        Command::Attach(args) => command::attach::run(*args),
        Command::Status(args) => command::status::run(*args),
        Command::Inject(args) => command::inject::run(*args),
        Command::Recover(args) => command::recover::run(*args),
        Command::Reset(args) => command::reset::run(*args),
        Command::Forget(args) => command::forget::run(*args),
        Command::Maintain(args) => command::maintain::run(*args),
        Command::Run(args) => command::run::run(*args),
        Command::Replay(args) => command::replay::run(*args),
        Command::Export(args) => command::export::run(*args),
        Command::Why(args) => command::why::run(*args),
        Command::Eval(args) => command::eval::run(*args),
        Command::Tune(args) => command::tune::run(*args),
        Command::Papers(args) => command::papers::run(*args),
        Command::Swarm(args) => command::swarm::run(*args),
        Command::Init(args) => command::init::run(*args),
        Command::Key(args) => command::key::run(*args),
        Command::Check(args) => command::check::run(*args),
        Command::Agent(args) => command::agent::run(*args),
        Command::Completions(args) => command::completions::run(*args),
        Command::Man(args) => command::man::run(*args),
    }
}
