//! Prometheus metrics.

mod exposition;
mod series;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use qualm_common::model::view::{Depth, Status};

use crate::base::observer::Observer;
use crate::config::MetricsConfig;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Waits for the observer, so call it from `spawn_blocking`.
pub fn status(observer: &dyn Observer, config: &MetricsConfig) -> anyhow::Result<Arc<Status>> {
    observer.status_for_metrics(if config.detectors {
        Depth::Full
    } else {
        Depth::Brief
    })
}

pub fn render(observer: &dyn Observer, status: &Status, config: &MetricsConfig) -> String {
    series::render(status, observer.health().since_pulse(), config)
}
