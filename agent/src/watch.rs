//! The flags that name services, and the starting of their checks and of the command of `--run`.

use std::ffi::OsString;

use qualm_common::model::id::Name;
use qualm_common::model::message::MAX_INTERVAL;
use qualm_common::protocol::sender::{Outcome, WatchedService};
use qualm_common::time::Span;

use crate::check::{Check, Children, Runner, ServiceCheck, Timing};
use crate::child::RunningChild;
use crate::driver::Driver;
use crate::error::{Context, Error};
use crate::mailbox::Message;
use crate::services::{CheckId, CheckResult, MAX_CHECKS};
use crate::target::Targets;
use crate::web::Address;

const SHORTEST_PERIOD: Span = Span::from_millis(10);

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Services")]
pub struct ServiceFlags {
    /// A service to watch. CHECK is pid:1234, pidfile:PATH, unit:NAME, tcp://HOST:PORT,
    /// http://HOST:PORT/PATH or exec:PROGRAM ARGS. Repeatable, and all checks of one name must
    /// pass. The variable takes one on each line
    #[arg(long = "service", value_name = "NAME=CHECK", env = "QUALM_SERVICE")]
    #[arg(value_delimiter = '\n')]
    checks: Vec<ServiceCheck>,
    /// Start COMMAND, watch it as this service, and exit with its status
    #[arg(long, value_name = "NAME", env = "QUALM_RUN", requires = "command")]
    run: Option<Name>,
    /// Time between checks
    #[arg(long, value_name = "DURATION", env = "QUALM_CHECK_EVERY", value_parser = parse_period)]
    #[arg(default_value_t = Timing::default().every)]
    check_every: Span,
    /// How long a check may take
    #[arg(long, value_name = "DURATION", env = "QUALM_CHECK_TIMEOUT", value_parser = parse_period)]
    #[arg(default_value_t = Timing::default().timeout)]
    check_timeout: Span,
    /// The program and arguments for --run
    #[arg(last = true, requires = "run")]
    command: Vec<OsString>,
}

fn parse_period(text: &str) -> Result<Span, String> {
    let period = text.parse::<Span>().map_err(|error| error.to_string())?;
    let is_within = (SHORTEST_PERIOD..=MAX_INTERVAL).contains(&period);
    (is_within.then_some(period))
        .ok_or_else(|| format!("it is outside the limits of {SHORTEST_PERIOD} to {MAX_INTERVAL}"))
}

/// The checks and the command that are running.
pub struct Watch {
    children: Children,
    child: Option<RunningChild>,
}

impl ServiceFlags {
    pub fn runs_a_command(&self) -> bool {
        self.run.is_some()
    }

    pub fn start(self, driver: &mut Driver, children: Children) -> Result<(Watch, Targets), Error> {
        if self.checks.len() > MAX_CHECKS {
            return Err(format!("an agent runs {MAX_CHECKS} checks at most")).context("--service");
        }
        let timing = Timing {
            every: self.check_every,
            timeout: self.check_timeout,
        };
        let mut names = driver.service_names();
        // For each service, the bound of each of its checks.
        let mut bounds: Vec<Vec<Span>> = Vec::new();
        let mut add = |flag, name: &Name, bound| {
            let index = names.add(name).context(flag)?;
            bounds.resize(names.all.len(), Vec::new());
            bounds[index].push(bound);
            Ok(CheckId(index, bounds[index].len() - 1))
        };
        let run = self.run.map(|name| add("--run", &name, timing.every));
        let run = run.transpose()?;
        let checks = self.checks.into_iter().map(|it| {
            add("--service", &it.service, timing.bound(&it.check)).map(|id| (id, it.check))
        });
        let checks = checks.collect::<Result<Vec<_>, Error>>()?;
        for (name, bounds) in names.all.iter().cloned().zip(bounds) {
            let longest = bounds.iter().copied().max().unwrap_or_default();
            driver.add_service(WatchedService::new(
                name,
                bounds.len(),
                timing.every,
                longest,
            ));
        }

        let runner = Runner::new(timing, children);
        let mut targets = Targets::default();
        let reporter = |id| {
            let handle = driver.handle();
            move |outcome: Outcome, took| {
                let is_last = matches!(outcome, Outcome::Stopped(_) | Outcome::ExitedWithAgent(_));
                handle.send(Message::Checked(CheckResult { id, outcome, took }));
                if is_last {
                    handle.send(Message::StopOnceTold);
                }
            }
        };
        for (id, check) in checks {
            let service = &names.all[id.0];
            if let Check::Network(Address { host, port, .. }) = &check {
                targets.add_address(service, host, *port);
            }
            let target = matches!(check, Check::Process(_)).then(|| targets.add_process(service));
            runner.start(check, target.unwrap_or_default(), reporter(id))?;
        }
        let child = run.map(|id| {
            let report = reporter(id);
            RunningChild::start(
                self.command,
                &runner,
                targets.add_process(&names.all[id.0]),
                move |outcome| report(outcome, None),
            )
        });
        let watch = Watch {
            child: child.transpose()?,
            children: runner.children,
        };
        Ok((watch, targets))
    }
}

impl Watch {
    /// Call this before the faults are undone for the agent's end, or a crashed command would start.
    pub fn start_nothing_again(&self) {
        self.child.iter().for_each(RunningChild::expect_stop);
    }

    /// Ends what still runs, and gives the status with which the agent should exit.
    pub fn finish(self) -> u8 {
        let status = self.child.map_or(0, RunningChild::finish);
        self.children.kill_checks();
        status
    }
}
