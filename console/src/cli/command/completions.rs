//! `qualm completions`.

use std::io::Write;

use clap::CommandFactory;
use clap_complete::Shell;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The shell that will read them
    #[arg(ignore_case = true)]
    shell: Shell,
    /// Complete qualm-agent instead of qualm
    #[arg(long)]
    agent: bool,
}

pub fn run(args: Args, qualm: clap::Command) -> anyhow::Result<()> {
    let mut command = if args.agent {
        qualm_agent::cli::Cli::command()
    } else {
        qualm
    };
    let name = command.get_name().to_owned();
    // The script goes through a buffer, since `generate` panics if its output is closed.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut command, name, &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}
