//! Prometheus metrics.

mod exposition;
mod series;
#[cfg(test)]
mod tests;

use qualm_common::model::view::Depth;

use crate::base::observer::Observer;
use crate::config::MetricsConfig;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Waits for the observer, so call it from `spawn_blocking`.
pub fn render(observer: &dyn Observer, config: &MetricsConfig) -> anyhow::Result<String> {
    let depth = if config.detectors {
        Depth::Full
    } else {
        Depth::Brief
    };
    let status = observer.status_for_metrics(depth)?;
    let lag = observer.health().since_pulse();
    Ok(series::render(&status, lag, config))
}
