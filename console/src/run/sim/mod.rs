//! Scenarios on virtual time: a whole cluster's real deciding code, on a seeded network.
//!
//! `simulation` plays the script on a `cluster` of agents, monitors, hubs, receivers and an
//! operator. `judge` checks the scenario's own expectations.

mod agenda;
mod agent;
mod cluster;
mod event_log;
pub mod host;
mod hub;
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

pub use agent::Agent;
pub use cluster::Cluster;
pub use operator::CommandRecord;
pub use paging::Page;
pub use process::EPOCH;
pub use service::Service;
pub use simulation::{Report, Simulation};
pub use watch::Watched;
