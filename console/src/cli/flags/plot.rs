//! The flags that write curves to a picture.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, bail};

use crate::base::{files, output};
use crate::ui::results::sweep::{self, MAX_PANELS, Panel};

#[derive(Debug, clap::Args)]
pub struct PlotFlags {
    /// Write the curves of mistakes against detection time as SVG
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Replace the plot's file if it exists
    #[arg(long, requires = "plot")]
    force: bool,
}

impl PlotFlags {
    pub fn is_wanted(&self) -> bool {
        self.plot.is_some()
    }

    /// Refuses a file that exists now, with the usual words, and not after the work is done.
    pub fn check(&self) -> anyhow::Result<()> {
        if let Some(path) = self.plot.as_ref().filter(|it| it.is_file() && !self.force) {
            files::create(path, false)?;
        }
        Ok(())
    }

    pub fn write<'a>(&self, panels: impl Iterator<Item = Panel<'a>>) -> anyhow::Result<()> {
        let Some(path) = &self.plot else {
            return Ok(());
        };
        let panels = Vec::from_iter(panels.filter(|panel| !panel.curves.is_empty()));
        match panels.len() {
            0 => output::remark("no plot was written, since nothing could be scored"),
            1..=MAX_PANELS => files::create(path, self.force)?
                .write_all(sweep::svg(&panels).as_bytes())
                .with_context(|| format!("cannot write {}", path.display()))?,
            _ => bail!(
                "a plot holds at most {MAX_PANELS} traces or groups: choose a trace with --node"
            ),
        }
        Ok(())
    }
}
