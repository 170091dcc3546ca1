//! `qualm reset`.

use qualm_common::model::id::Name;
use qualm_common::model::input::Command;

use crate::cli::flags::client::ClientFlags;
use crate::cli::outcome::Outcome;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Its detectors start over, and it is no longer unfit
    node: Name,
    #[command(flatten)]
    server: ClientFlags,
}

pub fn run(args: Args) -> anyhow::Result<Outcome> {
    args.server.order(Command::Reset { node: args.node })
}
