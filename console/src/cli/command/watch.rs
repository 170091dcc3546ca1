//! `qualm watch`.

use crate::base::observed::{Mode, Observed};
use crate::base::output::remark;
use crate::cli::flags::console::ConsoleFlags;
use crate::cli::flags::monitor::MonitorFlags;
use crate::cli::outcome::Outcome;
use crate::ui::tui;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    monitor: MonitorFlags,
    #[command(flatten)]
    console: ConsoleFlags,
}

pub fn run(args: Args) -> anyhow::Result<Outcome> {
    tui::require_terminal()?;
    let (live, state) = args.monitor.start_beside_others()?;
    let monitor = &live.monitor;
    let title = monitor.address().to_string();
    let source = Observed {
        reloadable: Some(monitor.clone()),
        ..Observed::new(monitor.clone(), monitor.clone(), Mode::Watch, title)
    };
    args.console.open(source)?;
    live.stop()?;
    if let Some(path) = state.path() {
        remark(format_args!(
            "the state and the recording are in {}",
            path.display()
        ));
    }
    Ok(Outcome::Fine)
}
