//! Scenarios on virtual time: the real agent and monitor state machines, on a seeded network.

mod agent;
pub mod host;
mod judge;
mod monitor;
mod network;
mod outages;
pub mod path;
mod random;
mod simulation;
#[cfg(test)]
mod tests;
pub mod track;
pub mod traffic;
mod watch;

pub use monitor::EPOCH;
pub use simulation::{Report, Simulation};
pub use watch::Watched;
