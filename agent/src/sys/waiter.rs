//! Sleeps until a deadline, or until there is something to read.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use qualm_common::time::{Moment, Span};

use super::clock::Clock;

/// The deadline is kept by a timer on the boot-time clock. The timeout of `poll` would add 0.1% of
/// slack to every wake-up, and stand still during a suspend.
pub struct Waiter {
    timer: TimerFd,
    timer_deadline: Moment,
    readable: Vec<bool>,
}

impl Waiter {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            timer: TimerFd::new(ClockId::CLOCK_BOOTTIME, TimerFlags::TFD_CLOEXEC)?,
            timer_deadline: Moment::NEVER,
            readable: Vec::new(),
        })
    }

    /// Gives the timeout for `poll`, which has none unless the deadline has already passed.
    fn set_timer(&mut self, now: Moment, deadline: Moment) -> nix::Result<PollTimeout> {
        if deadline <= now {
            return Ok(PollTimeout::ZERO);
        }
        if deadline != self.timer_deadline {
            let left = Duration::from(deadline.since(now).min(Span::from_secs(1 << 30)));
            self.timer
                .set(Expiration::OneShot(left.into()), TimerSetTimeFlags::empty())?;
            self.timer_deadline = deadline;
        }
        Ok(PollTimeout::NONE)
    }

    /// Whether each source is ready, in their order. A signal ends the wait early.
    pub fn wait<'f>(
        &mut self,
        sources: impl Iterator<Item = PollFd<'f>>,
        clock: Clock,
        deadline: Moment,
    ) -> io::Result<std::iter::Copied<std::slice::Iter<'_, bool>>> {
        let timeout = self.set_timer(clock.now(), deadline)?;
        let mut watched: Vec<PollFd<'_>> = Vec::with_capacity(8);
        for source in sources {
            watched.push(source);
        }
        watched.push(readable(self.timer.as_fd()));
        match poll(&mut watched, timeout) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(cause) => return Err(cause.into()),
        }
        self.readable.clear();
        self.readable
            .extend(watched.iter().map(|source| source.any() == Some(true)));
        Ok(self.readable.iter().copied())
    }
}

pub fn readable(source: BorrowedFd<'_>) -> PollFd<'_> {
    PollFd::new(source, PollFlags::POLLIN)
}

/// Whether any of them has something to read before the timeout. A signal ends the wait early.
pub fn wait_for_any<'f>(sources: impl IntoIterator<Item = BorrowedFd<'f>>, timeout: Span) -> bool {
    let mut watched: Vec<_> = sources.into_iter().map(readable).collect();
    let ready = nix::poll::ppoll(&mut watched, Some(Duration::from(timeout).into()), None);
    ready.is_ok_and(|count| count > 0)
}

/// Whether a short write would go through at once. A UDP socket says so while it is under half full.
pub fn is_writable(target: BorrowedFd<'_>) -> bool {
    let mut watched = [PollFd::new(target, PollFlags::POLLOUT)];
    poll(&mut watched, PollTimeout::ZERO) != Ok(0)
}
