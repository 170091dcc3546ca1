//! Scenarios on virtual time: a whole cluster's real deciding code, on a seeded network.
//!
//! `simulation` plays the script on a `cluster` of agents, monitors, hubs, receivers and an
//! operator. `judge` checks the scenario's own expectations, and `invariants` what must always hold.

mod agenda;
mod agent;
mod cluster;
mod event_log;
pub mod host;
mod hub;
mod invariants;
mod judge;
mod lifeline;
mod link;
mod monitor;
mod network;
mod operator;
mod outages;
mod paging;
pub mod path;
mod path_faults;
mod process;
mod random;
mod service;
mod simulation;
#[cfg(test)]
mod tests;
pub mod track;
pub mod traffic;
mod watch;

pub use process::EPOCH;
pub use simulation::{Report, Simulation};
pub use watch::Watched;
