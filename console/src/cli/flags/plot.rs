//! The flags that write curves to a picture.

use std::path::PathBuf;

use anyhow::bail;

use crate::base::{draft, output};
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

    /// Refuses a file that cannot be written now, and not after the work is done.
    pub fn check(&self, inputs: &[PathBuf]) -> anyhow::Result<()> {
        draft::protect_inputs("input", inputs);
        (self.plot.as_ref()).map_or(Ok(()), |path| draft::check(path, self.force))
    }

    pub fn write<'a>(&self, panels: impl Iterator<Item = Panel<'a>>) -> anyhow::Result<()> {
        let Some(path) = &self.plot else {
            return Ok(());
        };
        let panels: Vec<_> = panels.filter(|panel| !panel.curves.is_empty()).collect();
        match panels.len() {
            0 => output::remark("no plot was written, since nothing could be scored"),
            1..=MAX_PANELS => draft::write_text(path, self.force, &sweep::svg(&panels))?,
            _ => bail!(
                "a plot holds at most {MAX_PANELS} traces or groups: choose a trace with --node"
            ),
        }
        Ok(())
    }
}
