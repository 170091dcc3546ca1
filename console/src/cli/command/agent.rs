//! `qualm agent`.

pub use qualm_agent::cli::Args;

use crate::cli::outcome::Outcome;

pub fn run(args: Args) -> anyhow::Result<Outcome> {
    qualm_agent::cli::run(args)?;
    Ok(Outcome::Fine)
}
