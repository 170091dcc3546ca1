//! The paths between hosts, as a monitor or a hub makes them out from its agents' reports.

mod blame;
mod describe;
mod pairs;
mod paths;

pub use blame::blame;
pub use pairs::{ALL_PAIRS_UP_TO, Candidate, choose_pairs};
pub use paths::{PathChange, Paths};
