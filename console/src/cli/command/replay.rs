//! `qualm replay`.

use crate::base::observed::Steer;
use crate::cli::flags::console::ConsoleFlags;
use crate::cli::flags::recording::RerunFlags;
use crate::cli::flags::source::SourceFlags;
use crate::run::replay::{SPEEDS, replay};
use crate::ui::tui;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    source: SourceFlags,
    /// Start at this multiple of real time, from 0.01 to 10000
    #[arg(long, value_name = "N", default_value = "1", value_parser = speed)]
    speed: f64,
    /// Start paused
    #[arg(long)]
    paused: bool,
    #[command(flatten)]
    rerun: RerunFlags,
    #[command(flatten)]
    console: ConsoleFlags,
}

fn speed(text: &str) -> Result<f64, &'static str> {
    let speed = text.trim_end_matches('x').parse().ok();
    let within = speed.filter(|speed| SPEEDS.contains(speed));
    within.ok_or("a speed is a number from 0.01 to 10000")
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let source = replay(args.source.open()?, &args.rerun.rerun())?;
    tui::require_terminal().map_err(|error| {
        anyhow::anyhow!(
            "{error}\nTo read a recording without a terminal, use `qualm why` or `qualm export`."
        )
    })?;
    if let Some(playback) = &source.playback {
        playback.steer(Steer::Pause(args.paused));
        playback.steer(Steer::Speed(args.speed));
    }
    args.console.open(source)
}
