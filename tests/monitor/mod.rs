//! The monitor as a real process.

mod lifecycle;
mod memory;
mod queue;
mod refusals;
mod state;
mod swarm;
pub mod targets;

use serde_json::Value;

use crate::support::{Server, wait_until};

/// A loaded machine may stall an agent for a good while, which must not pass for its death.
const PATIENT: [&str; 2] = ["--detector", "timeout:after=30s"];

fn wait_for_event(monitor: &Server, event: &str, about: &str) {
    wait_until(&format!("{event} of {about}"), || {
        monitor.count(event, about) > 0
    });
}

fn warnings(monitor: &Server) -> String {
    Value::to_string(&monitor.status()["monitor"]["warnings"])
}
