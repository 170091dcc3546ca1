//! What a recording's story adds up to.

mod cluster;
mod outages;
mod uptime;

pub use cluster::PastCluster;
pub use outages::{Outages, PastOutage, PathBreaks};
pub use uptime::{Availability, Ledger, Uptime};
