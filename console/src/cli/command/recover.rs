//! `qualm recover`.

use qualm_common::model::id::Name;
use qualm_common::model::input::Command;

use crate::cli::flags::client::ClientFlags;
use crate::cli::outcome::Outcome;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// With none, every node's faults end
    node: Option<Name>,
    #[command(flatten)]
    server: ClientFlags,
}

pub fn run(args: Args) -> anyhow::Result<Outcome> {
    args.server.order(Command::Recover { node: args.node })
}
