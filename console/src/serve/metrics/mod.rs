//! Prometheus metrics.

mod exposition;
mod series;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use qualm_common::model::view::{Depth, Status};

use crate::base::server::Server;
use crate::config::MetricsConfig;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Waits for the server, so call it from `spawn_blocking`.
pub fn status(server: &dyn Server, config: &MetricsConfig) -> anyhow::Result<Arc<Status>> {
    let depth = if config.detectors {
        Depth::Full
    } else {
        Depth::Brief
    };
    match server.as_hub() {
        Some(hub) => hub.status_for_metrics(depth),
        None => server.status(depth),
    }
}

pub fn render(server: &dyn Server, status: &Status, config: &MetricsConfig) -> String {
    series::render(status, server.health().since_pulse(), config)
}
