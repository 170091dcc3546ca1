//! Traces and ping output.

use std::path::Path;

use qualm_common::detector::Spec;
use qualm_common::time::Span;

use crate::analysis::eval::parameter::Parameter;
pub use crate::analysis::eval::score::Score;
use crate::analysis::eval::score::{self, DEFAULT_WARMUP, ScoredRange};
use crate::analysis::eval::search::{self, Goal};
use crate::analysis::trace::{self, Options};
pub use crate::analysis::trace::{Row, Trace};

pub fn read(path: &Path) -> anyhow::Result<Trace> {
    trace::read(path, &Options::default())
}

fn scored(trace: &Trace) -> [ScoredRange<'_>; 1] {
    [ScoredRange::after_warmup(trace, DEFAULT_WARMUP).expect("a trace long enough to score")]
}

/// Scores the detector as `eval` does.
pub fn score(trace: &Trace, spec: &Spec) -> Score {
    score::score(&scored(trace), spec)
}

/// Scores the detector as `eval --match` does.
pub fn matched(trace: &Trace, spec: &Spec, detection: Span) -> Score {
    let goal = Goal::Detection(detection.as_millis_f64());
    let found = search::seek(&Parameter::main(spec), &scored(trace), goal);
    score(trace, &found.spec)
}

/// Reads any bytes as a trace or a ping log, and scores what they hold. Panics only on a bug.
pub fn fuzz(bytes: &[u8]) {
    for trace in trace::parse(bytes, &Options::default()).unwrap_or_default() {
        let in_order = |[a, b]: &[Row; 2]| a.seq < b.seq && a.received <= b.received;
        assert!(trace.rows.array_windows().all(in_order));
        let Ok(range) = ScoredRange::after_warmup(&trace, 0) else {
            continue;
        };
        for spec in crate::analysis::eval::all_detectors() {
            let score = score::score(std::slice::from_ref(&range), &spec);
            assert!(score.detection_ms.is_finite(), "{score:?}");
            assert!((0.0..=1.0).contains(&score.accuracy), "{score:?}");
        }
    }
}
