//! Scheduling priority, and the ties between a process and its children.

use std::collections::BTreeSet;
use std::io;
use std::process::Command;

use nix::unistd::Pid;

/// Puts the calling thread, but no thread that it starts, ahead of all ordinary ones.
#[allow(unsafe_code)]
pub fn use_realtime_priority(priority: i32) -> io::Result<()> {
    // SAFETY: `sched_param` is plain integers, and it outlives the call.
    let result = unsafe {
        let mut parameters: libc::sched_param = std::mem::zeroed();
        parameters.sched_priority = priority;
        let policy = libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK;
        libc::syscall(
            libc::SYS_sched_setscheduler,
            0,
            policy,
            &raw const parameters,
        )
    };
    nix::errno::Errno::result(result)
        .map(drop)
        .map_err(io::Error::from)
}

/// Has this process killed when the thread that spawned it ends, even while it is stopped.
pub fn die_with_parent(parent: u32) -> io::Result<()> {
    nix::sys::prctl::set_pdeathsig(nix::sys::signal::Signal::SIGKILL)?;
    // The parent may have gone before that took effect.
    if std::os::unix::process::parent_id() != parent {
        return Err(io::Error::other("the parent process has ended"));
    }
    Ok(())
}

/// Has the command's process killed when the thread that starts it ends.
#[allow(unsafe_code)]
pub fn kill_with_this_thread(command: &mut Command) {
    use std::os::unix::process::CommandExt;

    let ask = || {
        Ok(nix::sys::prctl::set_pdeathsig(
            nix::sys::signal::Signal::SIGKILL,
        )?)
    };
    // SAFETY: it makes one system call, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(ask) };
}

/// Reaps the orphans that fall to a container's first process, and none of those that `own` gives.
pub fn reap_orphans<G: std::ops::Deref<Target = BTreeSet<Pid>>>(own: impl Fn() -> G) {
    use nix::sys::wait::{Id, WaitPidFlag, waitid, waitpid};

    let peek = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
    // A child of the agent's own hides those behind it until its thread has reaped it.
    for _ in 0..if std::process::id() == 1 { 1_000 } else { 0 } {
        let own = own();
        match waitid(Id::All, peek).ok().and_then(|status| status.pid()) {
            None => return,
            Some(pid) if own.contains(&pid) => {
                drop(own);
                std::thread::sleep(std::time::Duration::from_millis(1));
            }
            Some(pid) => drop(waitpid(pid, None)),
        }
    }
}

/// Whether a terminal sent the signal, and not a process.
pub fn is_from_kernel(signal: &libc::siginfo_t) -> bool {
    signal.si_code == libc::SI_KERNEL
}

/// The usual soft limit on open files is far below the hard one, and far below a large fleet.
pub fn raise_descriptor_limit() -> u64 {
    use nix::sys::resource::{Resource, getrlimit, setrlimit};

    const MOST: u64 = 1 << 20;
    const GROWN_AT_ONCE: u64 = 1 << 16;
    let limits = || getrlimit(Resource::RLIMIT_NOFILE).unwrap_or_default();
    let (soft, hard) = limits();
    let _ = setrlimit(Resource::RLIMIT_NOFILE, hard.min(MOST).max(soft), hard);
    let limit = limits().0;
    // Linux makes a process with threads wait, for up to 100 ms, each time it doubles its table of
    // descriptors. Using a high one now has it grow the table once, before anything is watched.
    let high =
        nix::fcntl::FcntlArg::F_DUPFD_CLOEXEC(limit.min(GROWN_AT_ONCE).saturating_sub(1) as _);
    let _ = nix::fcntl::fcntl(io::stderr(), high).map(nix::unistd::close);
    limit
}

/// Has the calling thread give way to the others. It cannot be undone.
#[allow(unsafe_code)]
pub fn lower_priority() {
    // SAFETY: `nice` takes and gives only a number. Linux applies it to the calling thread alone.
    let _ = unsafe { libc::nice(10) };
}
