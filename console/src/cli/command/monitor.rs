//! `qualm monitor`.

pub use crate::cli::flags::monitor::MonitorFlags as Args;
use crate::cli::headless::{self, Signals};
use crate::cli::outcome::Outcome;

pub fn run(args: Args) -> anyhow::Result<Outcome> {
    let signals = Signals::catch()?;
    let (live, _state) = args.start()?;
    live.announce();
    headless::run(live.monitor.clone(), &signals)?;
    live.stop().map(|()| Outcome::Fine)
}
