//! The command of `--run`: it gets the agent's streams and signals, and its end is the agent's.

use std::ffi::OsString;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, ExitStatus};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{Builder, JoinHandle};
use std::time::{Duration, Instant};

use libc::{SIGALRM, SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGWINCH};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use qualm_common::protocol::sender::Outcome;
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithRawSiginfo;

use crate::check::{Children, Followed, Runner, is_clean_end, pause_after};
use crate::error::{Context, Error};
use crate::sys::{self, Process};
use crate::target::{Chooser, Target};

const STOPS: [i32; 2] = [SIGTERM, SIGINT];
const OTHERS: [i32; 7] = [
    SIGQUIT, SIGHUP, SIGUSR1, SIGUSR2, SIGWINCH, SIGALRM, SIGCHLD,
];
/// A command that still runs this long after it was asked to stop has declined to.
const TIME_TO_STOP: Duration = Duration::from_secs(120);

/// A running command. Its thread ends when it does, unless a real fault killed it.
pub struct RunningChild {
    command: Arc<Launcher>,
    watcher: JoinHandle<ExitStatus>,
}

#[derive(Clone, Default)]
struct StopRequest(Arc<Mutex<Option<Instant>>>);

impl StopRequest {
    fn make(&self) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = Some(Instant::now());
    }

    fn stands(&self) -> bool {
        let asked = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        asked.is_some_and(|asked| asked.elapsed() < TIME_TO_STOP)
    }
}

struct Launcher {
    words: Vec<OsString>,
    children: Children,
    target: Target,
    request: StopRequest,
    /// SIGQUIT stops nginx and only makes a JVM list its threads, so it excuses no failed check.
    quit: StopRequest,
    /// The latest process, and how many came before it.
    latest: Mutex<Option<(Pid, u64)>>,
}

impl Launcher {
    fn latest(&self) -> MutexGuard<'_, Option<(Pid, u64)>> {
        self.latest.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Gives None if it is to be started again and a stop has been asked for.
    fn launch(&self) -> Result<Option<(Child, Followed)>, Error> {
        // A signal that comes meanwhile waits here, and so reaches the new process.
        let mut latest = self.latest();
        if latest.is_some() && self.request.stands() {
            return Ok(None);
        }
        let (program, arguments) = self
            .words
            .split_first()
            .ok_or("no command")
            .context("--run")?;
        let what = format!("--run cannot start {}", program.display());
        let spawned = self
            .children
            .spawn(self.children.command(program).args(arguments));
        let (child, pid) = spawned.context(&what)?;
        let process = Process::open(pid).context(&what)?;
        let number = latest.map_or(0, |(_, number)| number + 1);
        let followed = Followed::new(process.ok_or("it has gone").context(&what)?, number);
        self.target.set(followed.process.clone(), Chooser::Root);
        *latest = Some((pid, number));
        Ok(Some((child, followed)))
    }

    fn has_stopped_as_asked(&self, status: ExitStatus) -> bool {
        (self.request.stands() && is_clean_end(status, &STOPS))
            || (self.quit.stands() && is_clean_end(status, &[SIGQUIT]))
    }

    /// Does nothing once it has been reaped, since its pid may then be another's.
    fn signal(&self, signal: Signal) {
        let (latest, unreaped) = (self.latest(), self.children.lock());
        if let Some((pid, _)) = latest.filter(|(pid, _)| unreaped.contains(pid)) {
            let _ = kill(pid, signal);
        }
    }
}

impl RunningChild {
    /// `report` gets what a check of its process would, and last of all how it ended.
    pub fn start(
        words: Vec<OsString>,
        runner: &Runner,
        target: Target,
        report: impl Fn(Outcome) + Clone + Send + 'static,
    ) -> Result<Self, Error> {
        let signals = SignalsInfo::<WithRawSiginfo>::new(STOPS.into_iter().chain(OTHERS));
        let mut signals = signals.context("cannot handle signals")?;
        let command = Arc::new(Launcher {
            words,
            children: runner.children.clone(),
            target,
            request: StopRequest::default(),
            quit: StopRequest::default(),
            latest: Mutex::default(),
        });
        let (child, followed) = command.launch()?.ok_or("it was stopped").context("--run")?;
        let watcher = Watcher {
            child,
            followed,
            runner: runner.clone(),
            command: command.clone(),
        };
        let (forwarded, report_stop) = (command.clone(), report.clone());
        let forward = move || {
            for received in &mut signals {
                if STOPS.contains(&received.si_signo) {
                    forwarded.request.make();
                    report_stop(Outcome::Stopping);
                } else if received.si_signo == SIGQUIT {
                    forwarded.quit.make();
                }
                match Signal::try_from(received.si_signo) {
                    Ok(Signal::SIGCHLD) => sys::reap_orphans(|| forwarded.children.lock()),
                    // A terminal signals the whole process group, so the child has had it already.
                    Ok(Signal::SIGINT | Signal::SIGQUIT) if sys::is_from_kernel(&received) => {}
                    Ok(other) => forwarded.signal(other),
                    Err(_) => {}
                }
            }
        };
        let thread = |name: &str| Builder::new().name(name.into());
        let started = thread("qualm-signals").spawn(forward);
        let watcher = started.and_then(|_| thread("qualm-child").spawn(|| watcher.run(report)));
        Ok(Self {
            command,
            watcher: watcher.context("cannot start a thread")?,
        })
    }

    pub fn expect_stop(&self) {
        self.command.request.make();
    }

    /// Asks it to end if it has not, and gives its status as a shell would.
    pub fn finish(self) -> u8 {
        self.command.signal(Signal::SIGTERM);
        let status = self.watcher.join().ok();
        let code = status.and_then(|it| it.code().or(it.signal().map(|signal| 128 + signal)));
        code.unwrap_or(1) as u8
    }
}

struct Watcher {
    child: Child,
    followed: Followed,
    runner: Runner,
    command: Arc<Launcher>,
}

impl Watcher {
    fn run(mut self, report: impl Fn(Outcome)) -> ExitStatus {
        loop {
            let status = self.wait_for_end(&report);
            let mut how = self.followed.describe_end(Some(status));
            if self.command.target.has_been_crashed() {
                report(Outcome::Exited(how.clone()));
                self.command.target.wait_for_crashes_to_end();
                match self.command.launch() {
                    Ok(Some(started)) => {
                        (self.child, self.followed) = started;
                        continue;
                    }
                    Ok(None) => {}
                    Err(error) => how = error.to_string(),
                }
            }
            report(if self.command.has_stopped_as_asked(status) {
                Outcome::Stopped(format!("it was asked to stop: {how}"))
            } else {
                Outcome::ExitedWithAgent(how)
            });
            return status;
        }
    }

    fn wait_for_end(&mut self, report: &impl Fn(Outcome)) -> ExitStatus {
        let (mut reported, request) = (None, self.command.request.clone());
        let status = loop {
            if let Some(status) = self.runner.children.try_reap(&mut self.child) {
                break status;
            }
            let is_stopping = request.stands();
            let outcome = match self.followed.look() {
                Outcome::Running { .. } if is_stopping => Outcome::Stopping,
                outcome => outcome,
            };
            let pause = pause_after(&outcome, self.runner.until_next_turn());
            // The signal's own report has replaced the last one, so a stall is then told again.
            let news = Some((outcome.clone(), is_stopping));
            if reported != news {
                reported = news;
                report(outcome);
            }
            self.followed.process.wait(pause);
        };
        // A signal to the whole group may end the child before the agent's own copy is handled.
        let is_by_request = matches!(status.signal(), Some(SIGTERM | SIGINT | SIGQUIT));
        if is_by_request && !self.command.has_stopped_as_asked(status) {
            std::thread::sleep(Duration::from_millis(5));
        }
        status
    }
}
