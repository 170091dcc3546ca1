//! Traces and ping output.

use qualm::internals::analysis::{ScoredRange, all_detectors, score};
use qualm::internals::trace::{self, Options, Row};

/// Reads any bytes as a trace or a ping log, and scores what they hold. Panics only on a bug.
pub fn fuzz(bytes: &[u8]) {
    for trace in trace::parse(bytes, &Options::default()).unwrap_or_default() {
        let in_order = |[a, b]: &[Row; 2]| a.seq < b.seq && a.received <= b.received;
        assert!(trace.rows.array_windows().all(in_order));
        let Ok(range) = ScoredRange::after_warmup(&trace, 0) else {
            continue;
        };
        for spec in all_detectors() {
            let score = score(std::slice::from_ref(&range), &spec);
            assert!(score.detection_ms.is_finite(), "{score:?}");
            assert!((0.0..=1.0).contains(&score.accuracy), "{score:?}");
        }
    }
}
