//! Section 2.3 of Ren et al.: how well LA-FD foresees a trace's delays.

use qualm_common::detector::Detector;
use qualm_common::time::Span;
use serde::Serialize;

use super::input::{Input, Origin};
use crate::analysis::trace::Row;

#[derive(Debug, Serialize)]
pub struct Coverage {
    #[serde(flatten)]
    pub origin: Origin,
    /// The share of delays at or under the one before: the paper's P₀.
    pub by_prediction: f64,
    /// The share at or under prediction + margin: its Pₘ.
    pub coverage: f64,
    /// The same with four times the margin, as Jacobson has it for TCP.
    pub coverage_at_factor_4: f64,
}

/// Returns None unless the trace has two delays to compare.
pub fn coverage(input: &Input) -> Option<Coverage> {
    let trace = &input.trace;
    let pairs = trace.rows.len().checked_sub(1)?;
    let delay = |row: &Row| Span::from_micros((row.received - row.sent).max(0) as u64);
    let share = |factor: u32| {
        let spec = format!("lafd:threshold=1,factor={factor}").parse().ok()?;
        let mut lafd = Detector::new(&spec, trace.interval());
        let covered = trace.rows.windows(2).filter(|pair| {
            lafd.round_trip(delay(&pair[0]));
            delay(&pair[1]) <= lafd.timeout()
        });
        (trace.has_send_times && pairs > 0).then(|| covered.count() as f64 / pairs as f64)
    };
    Some(Coverage {
        origin: input.origin(),
        by_prediction: share(0)?,
        coverage: share(1)?,
        coverage_at_factor_4: share(4)?,
    })
}
