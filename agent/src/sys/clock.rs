//! A monotonic clock that counts suspend, which Rust's `Instant` does not.

use std::time::Duration;

use nix::time::ClockId;
use qualm_common::time::{Moment, Span};

const SOURCE: ClockId = ClockId::CLOCK_BOOTTIME;

#[derive(Clone, Copy, Debug)]
pub struct Clock {
    origin: Duration,
}

pub(super) fn since_boot() -> Duration {
    // It fails only for a clock that the kernel lacks, and no kernel that Rust supports does.
    SOURCE.now().map(Duration::from).unwrap_or_default()
}

impl Clock {
    pub fn start() -> Self {
        Self {
            origin: since_boot(),
        }
    }

    pub fn now(self) -> Moment {
        Moment::ZERO + Span::from(since_boot().saturating_sub(self.origin))
    }
}
