//! Monitors, hubs and their clients, as real processes on loopback.

mod attach;
pub mod commands;
mod history;
mod http;
mod hubs;
mod keys;
mod readers;
mod restarts;
mod scripts;
mod setting_up;
pub mod tools;
