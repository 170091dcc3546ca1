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
