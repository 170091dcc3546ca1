//! The causes, and their names.

use crate::model::tolerant;
use crate::text::named_enum;

named_enum! {
    #[derive(PartialOrd, Ord)]
    pub enum Cause {
        HostStall = "host-stall",
        PathDelay = "path-delay",
        PathLoss = "path-loss",
        Observer = "observer",
        Restart = "restart",
        Silent = "silent",
        Unknown = "unknown",
    }
}

impl tolerant::Fallback for Cause {
    const UNKNOWN: Self = Self::Unknown;
}

impl Cause {
    /// A clause, such as "the host stalled".
    pub fn phrase(self) -> &'static str {
        match self {
            Self::HostStall => "the host stalled",
            Self::PathDelay => "the path delayed its beats",
            Self::PathLoss => "the path lost packets",
            Self::Observer => "the monitor itself stalled or overflowed",
            Self::Restart => "the agent restarted",
            Self::Silent => "it is still silent",
            Self::Unknown => "the evidence does not decide",
        }
    }
}
