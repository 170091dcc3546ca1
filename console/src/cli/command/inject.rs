//! `qualm inject`.

use qualm_common::model::fault::{Fault, FaultKind};
use qualm_common::model::id::Name;
use qualm_common::model::input::Command;
use qualm_common::time::Span;

use crate::cli::flags::client::ClientFlags;
use crate::cli::outcome::Outcome;

#[derive(Debug, clap::Args)]
pub struct Args {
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

pub fn run(args: Args) -> anyhow::Result<Outcome> {
    let kind = FaultKind::parse(&args.kind, args.value.as_deref()).map_err(anyhow::Error::msg)?;
    anyhow::ensure!(!args.length.is_zero(), "--for must be longer than zero");
    let (node, length) = (args.node, args.length);
    let fault = Fault { kind, length };
    args.server.order(Command::Inject { node, fault })
}
