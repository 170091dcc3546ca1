//! Scores detectors on traces, with the code that runs live.

pub mod chart;
pub mod dial;
pub mod papers;
pub mod plot;
pub mod progress;
pub mod report;
pub mod score;
pub mod search;
pub mod sweep;

use qualm_common::detector::Spec;
use qualm_common::time::Span;

/// Every detector, on its defaults.
pub fn all_detectors() -> Vec<Spec> {
    Spec::names().filter_map(|name| name.parse().ok()).collect()
}

/// Parses a flag's duration, for which zero makes no sense.
pub fn positive_span(text: &str) -> anyhow::Result<Span> {
    let span: Span = text.parse()?;
    anyhow::ensure!(!span.is_zero(), "it must be longer than zero");
    Ok(span)
}
