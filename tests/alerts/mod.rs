//! Alerts and metrics.

mod blocked;
mod delivery;
mod manuals;
mod missed;
mod pages;
pub mod webhook;

use std::path::PathBuf;

use tempfile::TempDir;

use crate::support::{Server, text};

/// A verdict that is quick, and yet safe on a loaded machine.
const DETECTOR: &str = "detectors = ['chen:margin=800ms']";

/// A config file, with room beside it.
pub struct Setup(TempDir);

impl Setup {
    /// `alerts` is the body of that table. Its timers are short.
    pub fn alerting(alerts: &str) -> Self {
        let setup = Self(TempDir::new().unwrap());
        setup.rewrite(alerts);
        setup
    }

    pub fn rewrite(&self, alerts: &str) {
        let config = format!("{DETECTOR}\n[alerts]\nhold_down = '500ms'\n{alerts}");
        std::fs::write(self.file("qualm.toml"), config).unwrap();
    }

    fn file(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn monitor(&self) -> Server {
        Server::monitor(&["--config", text(&self.file("qualm.toml"))])
    }

    pub fn hub(&self, monitors: &[&Server]) -> Server {
        Server::hub(monitors, &["--config", text(&self.file("qualm.toml"))])
    }
}

/// Starts an agent, and kills it once the monitor has heard it. Only its silence tells of that.
fn fail(name: &str, monitor: &Server) {
    let _agent = crate::support::agent(name, monitor, &["--no-lifeline"]);
    monitor.wait_for_state(name, "up");
}

fn warns(server: &Server, words: &str) -> bool {
    let warnings = server.status()["monitor"]["warnings"].to_string();
    warnings.contains(words)
}
