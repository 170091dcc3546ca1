//! What `eval` finds for one trace, as JSON and as text.

use std::path::Path;

use indicatif::ProgressBar;
use qualm_common::detector::Spec;
use qualm_common::text::rounded_ms;
use qualm_common::time::Span;
use rayon::prelude::*;
use serde::Serialize;

use super::dial::Dial;
use super::score::{self, Score, Stretch};
use super::search::{self, Goal};
use super::sweep::{self, Mark};
use crate::analysis::trace::Trace;
use crate::ui::table::table;

/// What to work out for each trace.
pub struct Plan {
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
    arrivals: u64,
    duplicates: u64,
    overtaken: u64,
    lost: u64,
    interval_ms: Option<f64>,
    /// How many arrivals were skipped.
    warmup: usize,
    pub notes: Vec<String>,
    pub results: Vec<Finding>,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    /// The spec before any setting was turned.
    #[serde(skip)]
    pub asked: Spec,
    #[serde(flatten)]
    pub score: Score,
    /// With `--match`: whether any setting was fast enough.
    #[serde(skip_serializing_if = "Option::is_none")]
    matched: Option<bool>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub sweep: Vec<Mark>,
}

impl Plan {
    fn find(&self, asked: &Spec, stretch: &Stretch) -> Finding {
        let stretches = std::slice::from_ref(stretch);
        let (spec, matched) = self.matched_to.map_or((asked.clone(), None), |target| {
            let goal = Goal::Detection(target.as_millis_f64());
            let point = search::seek(&Dial::main(asked), stretches, goal);
            (point.spec.clone(), Some(goal.is_met(&point)))
        });
        let curve = self.sweeps.then(|| sweep::sweep(&spec, stretch));
        Finding {
            asked: asked.clone(),
            score: score::score(stretches, &spec),
            matched,
            sweep: curve.unwrap_or_default(),
        }
    }

    /// Advances `progress` by one for each detector.
    pub fn run(&self, path: &Path, trace: &Trace, progress: &ProgressBar) -> Report {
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
        match Stretch::after_warmup(trace, self.warmup) {
            Ok(stretch) => {
                let findings = self.detectors.par_iter().with_max_len(1);
                let findings = findings.map(|spec| self.find(spec, &stretch));
                report.results = findings.inspect(|_| progress.inc(1)).collect();
                report.warmup = stretch.scored.start;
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
        notes.extend(missed.map(|Finding { asked, .. }| {
            format!(
                "{asked} cannot reach {} by its {} alone, so its fastest setting is shown",
                self.matched_to.unwrap_or_default(),
                asked.knob().0
            )
        }));
        notes
    }
}

impl Report {
    pub fn text(&self) -> String {
        let interval = self.interval_ms.map_or("unknown".to_owned(), rounded_ms);
        let mut lines = vec![format!(
            "{}: {} arrivals, {} lost, {} duplicates, {} overtaken, interval {interval}",
            self.title, self.arrivals, self.lost, self.duplicates, self.overtaken
        )];
        lines.extend(self.notes.iter().map(|note| format!("note: {note}")));
        if !self.results.is_empty() {
            let header = [
                "detector",
                "mistakes",
                "per hour",
                "lasting",
                "detection",
                "p99",
                "max",
                "accuracy",
            ];
            let rows: Vec<_> = self.results.iter().map(|f| cells(&f.score)).collect();
            lines.extend([String::new(), table(&header, &rows)]);
        }
        lines.join("\n")
    }
}

fn cells(score: &Score) -> Vec<String> {
    let lasting = match score.mistakes {
        0 => "-".to_owned(),
        _ => rounded_ms(score.mistake_ms),
    };
    vec![
        score.spec.to_string(),
        score.mistakes.to_string(),
        format!("{:.2}", score.mistakes_per_hour),
        lasting,
        format!("{:.2}ms", score.detection_ms),
        rounded_ms(score.detection_p99_ms),
        rounded_ms(score.detection_max_ms),
        format!("{:.6}", score.accuracy),
    ]
}
