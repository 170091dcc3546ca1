//! `qualm man`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{Command, CommandFactory};
use clap_mangen::Man;

use crate::base::draft;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The folder for a page on each command. Without it, the main page is printed
    dir: Option<PathBuf>,
    /// Replace pages that are already there
    #[arg(long)]
    force: bool,
}

pub fn run(args: Args, qualm: Command) -> Result<()> {
    let mut qualm = qualm.disable_help_subcommand(true);
    qualm.build();
    match args.dir {
        Some(dir) => write_all(&qualm, &dir, args.force),
        None => Ok(page(qualm).render(&mut std::io::stdout().lock())?),
    }
}

fn page(command: Command) -> Man {
    Man::new(command).source(concat!("qualm ", env!("CARGO_PKG_VERSION")))
}

fn write_all(qualm: &Command, dir: &Path, force: bool) -> Result<()> {
    std::fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
    // The page of `qualm agent` would take the name of the program's.
    let subcommands = qualm.get_subcommands().filter(|c| c.get_name() != "agent");
    let programs = [qualm.clone(), qualm_agent::cli::Cli::command()];
    let commands = subcommands.cloned().chain(programs);
    for page in commands.map(page) {
        let path = dir.join(page.get_filename());
        draft::write(&path, force, |mut file| Ok(page.render(&mut file)?))?;
    }
    Ok(())
}
