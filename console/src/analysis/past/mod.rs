//! What a recording's story adds up to.

mod cluster;
mod outages;
mod unwatched;
mod uptime;

pub use cluster::PastCluster;
pub use outages::{Outages, PastOutage, PathBreaks};
pub use unwatched::unwatched;
pub use uptime::{Availability, Ledger, Uptime};
