//! `qualm forget`.

use qualm_common::model::id::Name;
use qualm_common::model::input::Command;

use crate::cli::flags::client::ClientFlags;
use crate::cli::outcome::Outcome;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// It comes back if its agent still beats
    node: Name,
    #[command(flatten)]
    server: ClientFlags,
}

pub fn run(args: Args) -> anyhow::Result<Outcome> {
    args.server.order(Command::Forget { node: args.node })
}
