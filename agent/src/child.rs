//! The command of `--run`: it gets the agent's streams and signals, and its end is the agent's.

use std::ffi::OsString;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, ExitStatus};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{Builder, JoinHandle};
use std::time::{Duration, Instant};

use libc::{SIGALRM, SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGWINCH};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use qualm_common::protocol::sender::Outcome;
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithRawSiginfo;

use crate::check::{Children, Followed, Runner, pause_after};
use crate::error::{Context, Error};
use crate::sys::{self, Process};

const STOPS: [i32; 3] = [SIGTERM, SIGINT, SIGQUIT];
const OTHERS: [i32; 6] = [SIGHUP, SIGUSR1, SIGUSR2, SIGWINCH, SIGALRM, SIGCHLD];
/// A command that still runs this long after it was asked to stop has declined to.
const TIME_TO_STOP: Duration = Duration::from_secs(120);

/// A running command. Its thread ends when it does.
pub struct RunningChild {
    pid: Pid,
    children: Children,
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

/// Does nothing once it has been reaped, since its pid may then be another's.
fn signal(children: &Children, pid: Pid, signal: Signal) {
    let unreaped = children.lock();
    if unreaped.contains(&pid) {
        let _ = kill(pid, signal);
    }
}

impl RunningChild {
    /// `report` gets what a check of its process would, and last of all how it ended.
    pub fn start(
        words: &[OsString],
        runner: &Runner,
        report: impl Fn(Outcome) + Clone + Send + 'static,
    ) -> Result<Self, Error> {
        let (program, arguments) = words.split_first().ok_or("no command").context("--run")?;
        let signals = SignalsInfo::<WithRawSiginfo>::new(STOPS.into_iter().chain(OTHERS));
        let mut signals = signals.context("cannot handle signals")?;
        let what = format!("--run cannot start {}", program.display());
        let children = runner.children.clone();
        let spawned = children.spawn(Children::command(program).args(arguments));
        let (child, pid) = spawned.context(&what)?;
        let process = Process::open(pid).context(&what)?;
        let followed = Followed::new(process.ok_or("it has gone").context(&what)?, 0);

        let request = StopRequest::default();
        let watcher = Watcher {
            child,
            followed,
            runner: runner.clone(),
            request: request.clone(),
        };
        let (all, report_stop) = (children.clone(), report.clone());
        let forward = move || {
            for received in &mut signals {
                if STOPS.contains(&received.si_signo) {
                    request.make();
                    report_stop(Outcome::Stopping);
                }
                match Signal::try_from(received.si_signo) {
                    Ok(Signal::SIGCHLD) => sys::reap_orphans(|| all.lock()),
                    // A terminal signals the whole process group, so the child has had it already.
                    Ok(Signal::SIGINT | Signal::SIGQUIT) if sys::is_from_kernel(&received) => {}
                    Ok(other) => signal(&all, pid, other),
                    Err(_) => {}
                }
            }
        };
        let thread = |name: &str| Builder::new().name(name.into());
        let started = thread("qualm-signals").spawn(forward);
        let watcher = started.and_then(|_| thread("qualm-child").spawn(|| watcher.run(report)));
        Ok(Self {
            pid,
            children,
            watcher: watcher.context("cannot start a thread")?,
        })
    }

    /// Asks it to end if it has not, and gives its status as a shell would.
    pub fn finish(self) -> u8 {
        signal(&self.children, self.pid, Signal::SIGTERM);
        let status = self.watcher.join().ok();
        let code = status.and_then(|it| it.code().or(it.signal().map(|signal| 128 + signal)));
        code.unwrap_or(1) as u8
    }
}

struct Watcher {
    child: Child,
    followed: Followed,
    runner: Runner,
    request: StopRequest,
}

impl Watcher {
    fn run(mut self, report: impl Fn(Outcome)) -> ExitStatus {
        let mut reported = None;
        let status = loop {
            if let Some(status) = self.runner.children.try_reap(&mut self.child) {
                break status;
            }
            let outcome = match self.request.stands() {
                true => Outcome::Stopping,
                false => self.followed.look(),
            };
            let pause = pause_after(&outcome, self.runner.until_next_turn());
            if reported.as_ref() != Some(&outcome) {
                report(reported.insert(outcome).clone());
            }
            self.followed.process.wait(pause);
        };
        // A signal to the whole group may end the child before the agent's own copy is handled.
        if !self.request.stands() && status.signal().is_some_and(|it| STOPS.contains(&it)) {
            std::thread::sleep(Duration::from_millis(5));
        }
        let how = self.followed.describe_end(Some(status));
        report(match self.request.stands() {
            true => Outcome::Stopped(format!("it was asked to stop: {how}")),
            false => Outcome::ExitedWithAgent(how),
        });
        status
    }
}
