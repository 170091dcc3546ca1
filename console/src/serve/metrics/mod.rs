//! Prometheus metrics.

mod exposition;
mod series;
#[cfg(test)]
mod tests;

pub use exposition::LabelName;
use qualm_common::model::view::Depth;

use crate::base::observer::Observer;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// The config's `[metrics]` table.
#[derive(Clone, Debug, PartialEq, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// False leaves out the series that every node has, and keeps those of nodes in trouble.
    pub nodes: bool,
    /// Adds three series for each node and detector.
    pub detectors: bool,
    /// Agents' labels to copy onto `qualm_node_state` and `qualm_node_trouble`.
    pub node_labels: std::collections::BTreeSet<LabelName>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            nodes: true,
            detectors: false,
            node_labels: Default::default(),
        }
    }
}

/// Waits for the observer, so call it from `spawn_blocking`.
pub fn render(observer: &dyn Observer, config: &Config) -> anyhow::Result<String> {
    let depth = if config.detectors {
        Depth::Full
    } else {
        Depth::Brief
    };
    let status = observer.status(depth)?;
    let lag = observer.health().since_pulse();
    Ok(series::of(&status, lag, config))
}
