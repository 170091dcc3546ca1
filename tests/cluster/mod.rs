//! Monitors, hubs and their clients, as real processes on loopback.

mod attach;
pub mod commands;
mod http;
mod hubs;
mod keys;
mod restarts;
pub mod tools;
