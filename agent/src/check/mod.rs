//! Runs the checks of an agent's services. Each has a thread, so none delays a beat or another check.

mod command;
mod finder;
mod network;
mod output;
mod process;
mod spec;

use std::time::{Duration, Instant};

pub use command::Children;
pub use process::{Followed, is_clean_end, pause_after};
use qualm_common::protocol::sender::Outcome;
use qualm_common::time::Span;
pub use spec::{Check, ServiceCheck};

use self::network::Endpoint;
use crate::error::{Context, Error};
use crate::target::Target;

#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub every: Span,
    pub timeout: Span,
}

impl Default for Timing {
    fn default() -> Self {
        Self {
            every: Span::from_millis(500),
            timeout: Span::from_secs(1),
        }
    }
}

impl Timing {
    /// The longest that the check takes to find its service down.
    pub fn bound(self, check: &Check) -> Span {
        match check {
            Check::Process(_) => self.every,
            _ => (self.every + self.timeout) * 2,
        }
    }
}

/// What all of an agent's checks share.
#[derive(Clone)]
pub struct Runner {
    timing: Timing,
    /// Turns are counted from here, so that all checks share their wake-ups.
    origin: Instant,
    pub children: Children,
}

impl Runner {
    pub fn new(timing: Timing, children: Children) -> Self {
        Self {
            timing,
            origin: Instant::now(),
            children,
        }
    }

    /// Turns that a slow check has missed are skipped.
    pub fn until_next_turn(&self) -> Duration {
        let every = self.timing.every.as_micros();
        Duration::from_micros(every - Span::from(self.origin.elapsed()).as_micros() % every)
    }

    /// `report` gets each result, with the time that it took if that says anything of the service.
    pub fn start(
        &self,
        check: Check,
        target: Target,
        report: impl Fn(Outcome, Option<Span>) + Send + 'static,
    ) -> Result<(), Error> {
        let runner = self.clone();
        let timeout = Duration::from(self.timing.timeout);
        let run = move || match check {
            Check::Process(finder) => {
                let finder = finder::Search::new(finder, runner.children.clone(), timeout);
                process::follow(
                    finder,
                    target,
                    || runner.until_next_turn(),
                    |it| report(it, None),
                );
            }
            Check::Network(address) => {
                let mut endpoint = Endpoint::new(address);
                runner.repeat(|| endpoint.check(timeout), report);
            }
            Check::Command(words) => {
                let mut command = command::Repeated::new(words, runner.children.clone());
                runner.repeat(|| command.run(timeout).map(drop), report);
            }
        };
        let thread = std::thread::Builder::new().name("qualm-check".into());
        thread.spawn(run).map(drop).context("cannot start a thread")
    }

    fn repeat(
        &self,
        mut check: impl FnMut() -> Result<(), String>,
        report: impl Fn(Outcome, Option<Span>),
    ) {
        loop {
            let started = Instant::now();
            let outcome = check().map_or_else(Outcome::Failed, |()| Outcome::Passed);
            report(outcome, Some(started.elapsed().into()));
            // Two failures must be apart in order to count as two.
            let half = Duration::from(self.timing.every / 2);
            std::thread::sleep(half.saturating_sub(started.elapsed()));
            std::thread::sleep(self.until_next_turn());
        }
    }
}
