//! Scheduling priority, and ending a child with its parent.

use std::io;

/// Puts the calling thread, but no thread that it starts, ahead of all ordinary ones.
#[cfg(target_os = "linux")]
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

#[cfg(not(target_os = "linux"))]
pub fn use_realtime_priority(_priority: i32) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Has this process killed when the thread that spawned it ends, even while it is stopped.
#[cfg(target_os = "linux")]
pub fn die_with_parent(parent: u32) -> io::Result<()> {
    nix::sys::prctl::set_pdeathsig(nix::sys::signal::Signal::SIGKILL)?;
    // The parent may have gone before that took effect.
    if std::os::unix::process::parent_id() != parent {
        return Err(io::Error::other("the parent process has ended"));
    }
    Ok(())
}

#[cfg(not(target_os = "linux"))]
pub fn die_with_parent(parent: u32) -> io::Result<()> {
    let watch = move || {
        while std::os::unix::process::parent_id() == parent {
            std::thread::sleep(std::time::Duration::from_millis(200));
        }
        std::process::exit(1);
    };
    std::thread::Builder::new().spawn(watch).map(drop)
}
