//! `qualm maintain`.

use qualm_common::model::id::Name;
use qualm_common::model::input::Command;
use qualm_common::time::Span;

use crate::cli::flags::client::ClientFlags;
use crate::cli::outcome::Outcome;

#[derive(Debug, clap::Args)]
pub struct Args {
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

pub fn run(args: Args) -> anyhow::Result<Outcome> {
    let (node, length) = (args.node, args.length.unwrap_or(Span::ZERO));
    args.server.order(Command::Maintain { node, length })
}
