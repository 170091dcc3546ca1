//! What `eval` finds for one trace. `Report` and all that it holds are the output of `--json`.

use std::path::Path;

use qualm_common::detector::Spec;
use qualm_common::time::Span;
use rayon::prelude::*;
use serde::Serialize;

use super::parameter::Parameter;
use super::score::{Score, ScoredRange};
use super::search::Goal;
use super::sweep::{Extent, SweepPoint};
use super::{score, search, sweep};
use crate::analysis::progress::Progress;
use crate::analysis::trace::Trace;

/// What to work out for each trace.
pub struct Evaluation {
    pub detectors: Vec<Spec>,
    pub warmup: usize,
    pub matched_to: Option<Span>,
    pub sweeps: bool,
}

#[derive(Debug, Serialize)]
pub struct Report {
    #[serde(skip)]
    pub title: String,
    file: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    node: Option<String>,
    pub arrivals: u64,
    pub duplicates: u64,
    pub overtaken: u64,
    pub lost: u64,
    pub interval_ms: Option<f64>,
    /// How many arrivals were skipped.
    warmup: usize,
    pub notes: Vec<String>,
    pub results: Vec<DetectorResult>,
}

#[derive(Debug, Serialize)]
pub struct DetectorResult {
    /// The spec as it was given, before `--match` changed a setting.
    #[serde(skip)]
    pub asked: Spec,
    #[serde(flatten)]
    pub score: Score,
    /// With `--match`: whether any setting was fast enough.
    #[serde(skip_serializing_if = "Option::is_none")]
    matched: Option<bool>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub sweep: Vec<SweepPoint>,
}

impl Evaluation {
    fn evaluate(&self, asked: &Spec, range: &ScoredRange) -> DetectorResult {
        let ranges = std::slice::from_ref(range);
        let (spec, matched) = self.matched_to.map_or((asked.clone(), None), |target| {
            let goal = Goal::Detection(target.as_millis_f64());
            let point = search::seek(&Parameter::main(asked), ranges, goal);
            (point.spec.clone(), Some(goal.is_met(&point)))
        });
        let curve =
            (self.sweeps).then(|| sweep::sweep(&Parameter::main(&spec), ranges, Extent::USUAL));
        DetectorResult {
            asked: asked.clone(),
            score: score::score(ranges, &spec),
            matched,
            sweep: curve.unwrap_or_default(),
        }
    }

    /// Advances `progress` by one for each detector.
    pub fn run(&self, path: &Path, trace: &Trace, progress: &Progress) -> Report {
        let mut report = Report {
            title: trace.title(path),
            file: path.display().to_string(),
            node: trace.node.clone(),
            arrivals: trace.arrivals(),
            duplicates: trace.duplicates,
            overtaken: trace.overtaken,
            lost: trace.lost,
            interval_ms: trace.interval_us.map(|micros| micros.round() / 1e3),
            warmup: 0,
            notes: trace.notes.clone(),
            results: Vec::new(),
        };
        match ScoredRange::after_warmup(trace, self.warmup) {
            Ok(range) => {
                let results = self.detectors.par_iter().with_max_len(1);
                let results = results.map(|spec| self.evaluate(spec, &range));
                report.results = results.inspect(|_| progress.step()).collect();
                report.warmup = range.scored.start;
                let caveats = self.caveats(trace, &report);
                report.notes.extend(caveats);
            }
            Err(why) => report.notes.push(why),
        }
        report
    }

    fn caveats(&self, trace: &Trace, report: &Report) -> Vec<String> {
        let mut notes = Vec::new();
        if report.warmup != self.warmup {
            notes.push(format!(
                "the input is too short for a warm-up of {}, so a tenth ({}) was skipped",
                self.warmup, report.warmup
            ));
        }
        if !trace.has_send_times && self.detectors.iter().any(|spec| spec.name() == "lafd") {
            notes.push("there are no send times, so lafd takes every round trip as 0".to_owned());
        }
        let missed = report.results.iter().filter(|f| f.matched == Some(false));
        notes.extend(missed.map(|DetectorResult { asked, .. }| {
            format!(
                "{asked} cannot reach {} by its {} alone, so its fastest setting is shown",
                self.matched_to.unwrap_or_default(),
                asked.main_setting().key
            )
        }));
        notes
    }
}
