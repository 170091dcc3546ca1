//! Commands that run to a deadline, each in a process group of its own.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::io::{self, PipeReader, Read};
use std::os::fd::AsFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use nix::poll::{PollTimeout, poll};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use qualm_common::time::Span;

use super::output::Output;
use crate::sys::{self, Process};

const READ_BYTES: usize = 16 * 1_024;
/// A pipe holds 1 MiB at most, so whatever comes after this many reads is from a process left behind.
const READS_AFTER_END: usize = (1 << 20) / READ_BYTES;
/// How often a command is looked at where there are no pidfds, and how long a killed one gets to go.
const MOMENT: Duration = Duration::from_millis(20);

pub fn describe_exit(status: ExitStatus) -> String {
    match (status.code(), status.signal()) {
        (Some(code), _) => format!("exit status {code}"),
        (_, Some(signal)) if status.core_dumped() => {
            format!("killed by signal {signal}, with a core dump")
        }
        (_, signal) => format!("killed by signal {}", signal.unwrap_or(0)),
    }
}

/// The processes that the agent started and has not reaped.
#[derive(Clone, Debug)]
pub struct Children {
    unreaped: Arc<Mutex<BTreeSet<Pid>>>,
    withholds_capabilities: bool,
}

impl Children {
    pub fn new(withholds_capabilities: bool) -> Self {
        Self {
            unreaped: Arc::default(),
            withholds_capabilities,
        }
    }

    /// Nothing is started or reaped while this is held.
    pub fn lock(&self) -> MutexGuard<'_, BTreeSet<Pid>> {
        self.unreaped.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// A user's command. It gets neither systemd's messages to the agent nor its capabilities.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        for name in ["NOTIFY_SOCKET", "WATCHDOG_PID", "WATCHDOG_USEC"] {
            command.env_remove(name);
        }
        if self.withholds_capabilities {
            sys::withhold_capabilities(&mut command);
        }
        command
    }

    pub fn spawn(&self, command: &mut Command) -> io::Result<(Child, Pid)> {
        let mut all = self.lock();
        let child = command.spawn()?;
        let pid = Pid::from_raw(child.id() as i32);
        all.insert(pid);
        Ok((child, pid))
    }

    pub fn try_reap(&self, child: &mut Child) -> Option<ExitStatus> {
        let mut all = self.lock();
        let status = child.try_wait().ok()??;
        all.remove(&Pid::from_raw(child.id() as i32));
        Some(status)
    }

    /// Waits for a child that is about to end.
    pub fn reap(&self, child: &mut Child) {
        let _ = child.wait();
        self.lock().remove(&Pid::from_raw(child.id() as i32));
    }

    /// Ends the checks that are under way, and lets no other start.
    pub fn kill_checks(&self) {
        let all = self.lock();
        for &pid in all.iter() {
            // The child of `--run` leads no group, so this fails for it.
            let _ = killpg(pid, Signal::SIGKILL);
        }
        std::mem::forget(all);
    }
}

/// One command, of which one copy runs at a time.
pub struct Repeated {
    words: Vec<String>,
    children: Children,
    /// A copy that was killed and has not gone, as on a dead disk.
    stuck: Option<Child>,
}

impl Repeated {
    pub fn new(words: Vec<String>, children: Children) -> Self {
        Self {
            words,
            children,
            stuck: None,
        }
    }

    /// Gives the start of its output if it succeeds, and otherwise why it failed.
    pub fn run(&mut self, timeout: Duration) -> Result<String, String> {
        let program = self.words[0].clone();
        (self.stuck).take_if(|child| self.children.try_reap(child).is_some());
        if self.stuck.is_some() {
            return Err(format!(
                "{program} was killed at its timeout, and has not gone"
            ));
        }
        let ran = self.run_once(timeout);
        let (status, output) = ran.map_err(|cause| format!("cannot run {program}: {cause}"))?;
        let how = match status {
            Some(status) if status.success() => return Ok(output.start()),
            Some(status) => describe_exit(status),
            None => format!("no result within {}", Span::from(timeout)),
        };
        let was_killed = status.is_none_or(|status| status.code().is_none());
        let excerpt = output.excerpt(was_killed);
        if excerpt.is_empty() {
            Err(format!("{program}: {how}"))
        } else {
            Err(format!("{program}: {how}: {excerpt}"))
        }
    }

    /// Gives no status if it timed out.
    fn run_once(&mut self, timeout: Duration) -> io::Result<(Option<ExitStatus>, Output)> {
        let (deadline, (reader, writer)) = (Instant::now() + timeout, io::pipe()?);
        let mut command = self.children.command(&self.words[0]);
        command.args(&self.words[1..]).process_group(0);
        (command.stdin(Stdio::null()))
            .stdout(writer.try_clone()?)
            .stderr(writer);
        sys::kill_with_this_thread(&mut command);
        let (mut child, pid) = self.children.spawn(&mut command)?;
        drop(command);

        let process = Process::open(pid);
        let watched = process.as_ref().ok().and_then(Option::as_ref);
        let (has_ended, output) = watched.map_or_else(Default::default, |process| {
            read_until_end(process, reader, deadline)
        });
        // Whatever it left behind goes too. It has not been reaped, so the group's id is still its own.
        let _ = killpg(pid, Signal::SIGKILL);
        watched.map(|process| process.wait(MOMENT));
        let status = self.children.try_reap(&mut child);
        self.stuck = status.is_none().then_some(child);
        process.map(|_| (status.filter(|_| has_ended), output))
    }
}

/// Gives whether the process ended in time, and what it wrote.
fn read_until_end(process: &Process, pipe: PipeReader, deadline: Instant) -> (bool, Output) {
    let mut pipe = Some(pipe);
    let mut output = Output::default();
    let mut buffer = [0; READ_BYTES];
    let mut last_reads = 0;
    loop {
        let left = deadline.saturating_duration_since(Instant::now());
        // The end is looked for first, so that all that was written before it is read.
        let has_ended = process.wait(Duration::ZERO);
        let wait = match process.descriptor() {
            _ if has_ended => Duration::ZERO,
            Some(_) => left + Duration::from_millis(1),
            None => MOMENT,
        };
        let sources = pipe.iter().map(AsFd::as_fd).chain(process.descriptor());
        let mut sources: Vec<_> = sources.map(sys::readable).collect();
        let _ = poll(
            &mut sources,
            PollTimeout::try_from(wait).unwrap_or(PollTimeout::MAX),
        );
        let is_readable = sources.first().and_then(|it| it.any()) == Some(true);
        if let Some(open) = pipe.as_mut().filter(|_| is_readable) {
            match open.read(&mut buffer) {
                Ok(length @ 1..) => output.add(&buffer[..length]),
                _ => pipe = None,
            }
        }
        if has_ended || left.is_zero() {
            last_reads += 1;
            if pipe.is_none() || !is_readable || last_reads > READS_AFTER_END {
                return (has_ended, output);
            }
        }
    }
}
