//! `hazard` against the best published detector for each trace and detection time.

use qualm::internals::analysis::{self, DEFAULT_WARMUP, Goal, Parameter, Score, ScoredRange, seek};
use qualm::internals::trace::{self, Options, Trace};
use qualm_common::time::Span;
use rayon::prelude::*;
use serde::Deserialize;

use crate::support;

/// Fewer mistakes than this are mostly luck, so such rows stay out of the score.
const ENOUGH_MISTAKES: u64 = 10;

#[derive(Deserialize)]
pub struct Best {
    pub trace: String,
    pub detection_ms: f64,
    pub mistakes: u64,
    pub detector: String,
}

pub struct Round {
    pub best: Best,
    pub hazard: Score,
}

impl Round {
    /// None where the row does not count toward the score.
    pub fn ratio(&self) -> Option<f64> {
        let ratio = self.hazard.mistakes as f64 / self.best.mistakes as f64;
        (self.best.mistakes >= ENOUGH_MISTAKES).then_some(ratio)
    }

    pub fn is_within_bound(&self) -> bool {
        self.hazard.detection_ms <= self.best.detection_ms
            && self.hazard.mistakes as f64 <= 1.1 * self.best.mistakes as f64 + 3.0
    }
}

/// None when the traces are absent.
pub fn play(is_wanted: impl Fn(&str) -> bool) -> Option<Vec<Round>> {
    let table = support::shared("traces/best-published.csv")?;
    let rows = csv::Reader::from_path(&table).unwrap().into_deserialize();
    let rows: Vec<Best> = rows
        .map(Result::unwrap)
        .filter(|best: &Best| is_wanted(&best.trace))
        .collect();
    let round = |best: Best| {
        let file = table.with_file_name(format!("{}.csv.gz", best.trace));
        let trace = trace::read(&file, &Options::default()).unwrap();
        let detection = Span::from_millis_f64(best.detection_ms);
        let hazard = matched_hazard(&trace, detection);
        Round { best, hazard }
    };
    Some(rows.into_par_iter().map(round).collect())
}

/// The geometric mean of the ratios.
pub fn score(rounds: &[Round]) -> f64 {
    let logs: Vec<f64> = rounds
        .iter()
        .filter_map(Round::ratio)
        .map(f64::ln)
        .collect();
    (logs.iter().sum::<f64>() / logs.len() as f64).exp()
}

/// Scores `hazard` as `eval --match` does.
fn matched_hazard(trace: &Trace, detection: Span) -> Score {
    let ranges = [ScoredRange::after_warmup(trace, DEFAULT_WARMUP).unwrap()];
    let parameter = Parameter::main(&"hazard".parse().unwrap());
    let found = seek(
        &parameter,
        &ranges,
        Goal::Detection(detection.as_millis_f64()),
    );
    analysis::score(&ranges, &found.spec)
}
