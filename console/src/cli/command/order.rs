//! The subcommands that give one command to a running monitor or hub.

use anyhow::{Error, Result, bail, ensure};
use nix::unistd::{User, getuid};
use qualm_common::model::fault::{Fault, FaultKind};
use qualm_common::model::id::Name;
use qualm_common::model::input::Command;
use qualm_common::text::printable;
use qualm_common::time::Span;

use crate::base::command_outcome::CommandOutcome;
use crate::base::output::print;
use crate::cli::flags::client::ClientFlags;
use crate::cli::outcome::Outcome;
use crate::serve::link::{Query, Remote, outcome_of};

#[derive(Debug, clap::Subcommand)]
pub enum Args {
    /// Inject a fault into a node's agent
    Inject(InjectArgs),
    /// End a node's injected faults, or everyone's
    Recover {
        /// With none, every node's faults end
        node: Option<Name>,
        #[command(flatten)]
        server: ClientFlags,
    },
    /// Drop what the detectors have learnt about a node
    Reset {
        /// Its detectors start over, and it is no longer unfit
        node: Name,
        #[command(flatten)]
        server: ClientFlags,
    },
    /// Take a node off the roster
    Forget {
        /// It comes back if its agent still beats
        node: Name,
        #[command(flatten)]
        server: ClientFlags,
    },
    /// Mute a node's alerts for a while
    Maintain(MaintainArgs),
}

#[derive(Debug, clap::Args)]
pub struct InjectArgs {
    /// Its agent must run with --allow-faults
    node: Name,
    /// crash, pause, delay, jitter, loss or partition
    kind: String,
    /// For delay and jitter a time such as 300ms; for loss a share such as 0.3 or 30%
    #[arg(allow_negative_numbers = true)]
    value: Option<String>,
    /// How long it lasts, at most the monitor's max_fault
    #[arg(long = "for", value_name = "D")]
    length: Span,
    #[command(flatten)]
    server: ClientFlags,
}

#[derive(Debug, clap::Args)]
pub struct MaintainArgs {
    /// Its state and its groups are judged as before
    node: Name,
    /// How long its alerts are muted
    #[arg(long = "for", value_name = "D", required_unless_present = "end")]
    length: Option<Span>,
    /// End its maintenance now
    #[arg(long, conflicts_with = "length")]
    end: bool,
    #[command(flatten)]
    server: ClientFlags,
}

/// Gives the command in this user's name, and prints whether it was done, refused or unconfirmed.
pub fn run(args: Args) -> Result<Outcome> {
    let (server, command) = match args {
        Args::Inject(args) => {
            let kind = FaultKind::parse(&args.kind, args.value.as_deref()).map_err(Error::msg)?;
            let (node, length) = (args.node, args.length);
            ensure!(!length.is_zero(), "--for must be longer than zero");
            let fault = Fault { kind, length };
            (args.server, Command::Inject { node, fault })
        }
        Args::Recover { node, server } => (server, Command::Recover { node }),
        Args::Reset { node, server } => (server, Command::Reset { node }),
        Args::Forget { node, server } => (server, Command::Forget { node }),
        Args::Maintain(args) => {
            let (node, length) = (args.node, args.length.unwrap_or(Span::ZERO));
            (args.server, Command::Maintain { node, length })
        }
    };
    let user = User::from_uid(getuid()).ok().flatten();
    let origin = user.map_or(format!("uid {}", getuid()), |user| user.name);
    match outcome_of(server.client()?.ask(&Query::Command { command, origin })) {
        CommandOutcome::Done(done) => print(format_args!("done: {}", printable(&done)))?,
        CommandOutcome::Refused(why) => bail!("refused: {}", printable(&why)),
        CommandOutcome::Unconfirmed(why) => bail!(
            "unconfirmed: {}; it may have run, or may yet",
            printable(&why)
        ),
    }
    Ok(Outcome::Fine)
}
