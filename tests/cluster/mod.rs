//! Monitors, hubs and their clients, as real processes on loopback.

mod attach;
mod commands;
mod http;
mod hubs;
mod keys;
pub mod tools;
