//! The experiments in the papers that can be rerun without their data. The types that
//! derive `Serialize` are the output of `papers --json`.

use std::path::Path;

use qualm_common::detector::{Detector, Spec};
use qualm_common::time::Span;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;
use rayon::prelude::*;
use serde::Serialize;

use super::parameter::Parameter;
use super::score::{DEFAULT_WARMUP, ScoredRange};
use super::search;
use super::search::Goal;
use crate::analysis::progress::Progress;
use crate::analysis::trace::{Row, Trace};

const INTERVAL: Span = Span::from_secs(10);
const DELAY_SD_US: f64 = 500e3;
pub const PAPER_BEATS: u64 = 1_000_000;

/// One of Satzger's two experiments, with the places at which its curves are read.
pub struct Setup {
    pub loss: f64,
    /// These counts are per million beats.
    pub mistakes: [u64; 2],
    pub detection_ms: [f64; 2],
}

pub const SETUPS: [Setup; 2] = [
    Setup {
        loss: 0.0,
        mistakes: [10_000, 2_000],
        detection_ms: [11_000.0, 12_000.0],
    },
    Setup {
        loss: 0.01,
        mistakes: [20_000, 2_000],
        detection_ms: [15_000.0, 20_200.0],
    },
];

#[derive(Debug, Serialize)]
pub struct Experiment {
    pub beats: u64,
    pub loss: f64,
    pub detectors: Vec<Curve>,
}

#[derive(Debug, Serialize)]
pub struct Curve {
    pub detector: &'static str,
    /// The shortest detection time within each number of mistakes.
    pub for_mistakes: Vec<Reading>,
    /// The mistakes within each detection time.
    pub at_detection: Vec<Reading>,
}

#[derive(Debug, Serialize)]
pub struct Reading {
    /// Mistakes or milliseconds, as the list that holds it says.
    pub goal: f64,
    pub met: bool,
    pub spec: Spec,
    pub mistakes: u64,
    pub detection_ms: f64,
}

/// Each varies the setting that the paper varies, on its window of 1,000. The paper gives Bertier
/// one point, and here its `phi` varies.
pub fn parameters() -> anyhow::Result<Vec<(&'static str, Parameter)>> {
    let main = |text: &str| anyhow::Ok(Parameter::main(&text.parse()?));
    let threshold = Parameter::new(&"satzger".parse()?, "threshold", [0.001, 1.0], 0.001);
    Ok(vec![
        ("chen", main("chen:window=1000")?),
        ("bertier", main("bertier")?),
        ("phi", main("phi")?),
        ("satzger", threshold),
        ("hazard", main("hazard")?),
    ])
}

impl Setup {
    fn trace(&self, beats: u64, seed: u64) -> Trace {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let rows = (0..beats).filter_map(|seq| {
            let sent = (INTERVAL * seq).as_micros() as i64;
            let delay = random.sample::<f64, _>(StandardNormal) * DELAY_SD_US;
            let received = sent + delay as i64;
            (!random.random_bool(self.loss)).then_some(Row {
                seq,
                sent,
                received,
            })
        });
        Trace::from_rows(rows, Some(INTERVAL))
    }

    /// Advances `progress` by one for each parameter.
    pub fn run(
        &self,
        parameters: &[(&'static str, Parameter)],
        beats: u64,
        seed: u64,
        progress: &Progress,
    ) -> anyhow::Result<Experiment> {
        let trace = self.trace(beats, seed);
        let range =
            [ScoredRange::after_warmup(&trace, DEFAULT_WARMUP).map_err(anyhow::Error::msg)?];
        let curve = |(name, param): &(&'static str, Parameter)| {
            let read = |goal: Goal, figure: f64| {
                let point = search::seek(param, &range, goal);
                Reading {
                    goal: figure,
                    met: goal.is_met(&point),
                    mistakes: point.tally.mistakes,
                    detection_ms: point.detection_ms(),
                    spec: point.spec,
                }
            };
            let counts = self.mistakes.par_iter().map(|n| n * beats / PAPER_BEATS);
            let times = self.detection_ms.par_iter();
            Curve {
                detector: name,
                for_mistakes: counts.map(|n| read(Goal::Mistakes(n), n as f64)).collect(),
                at_detection: times.map(|&ms| read(Goal::Detection(ms), ms)).collect(),
            }
        };
        let curves = parameters
            .par_iter()
            .map(curve)
            .inspect(|_| progress.step());
        Ok(Experiment {
            beats,
            loss: self.loss,
            detectors: curves.collect(),
        })
    }
}

/// How well LA-FD foresees a trace's delays.
#[derive(Debug, Serialize)]
pub struct Coverage {
    #[serde(skip)]
    pub title: String,
    file: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    node: Option<String>,
    /// The share of delays at or under the one before: the paper's P₀.
    pub by_prediction: f64,
    /// The share at or under prediction + margin: its Pₘ.
    pub coverage: f64,
}

/// Returns None unless the trace has two delays to compare.
pub fn coverage(path: &Path, trace: &Trace) -> Option<Coverage> {
    let pairs = trace.rows.len().checked_sub(1).filter(|&pairs| pairs > 0)?;
    let mut lafd = Detector::new(&"lafd:threshold=1".parse().ok()?, trace.interval());
    let delay = |row: &Row| Span::from_micros((row.received - row.sent).max(0) as u64);
    let (mut predicted, mut covered) = (0u64, 0u64);
    for pair in trace.rows.windows(2) {
        lafd.round_trip(delay(&pair[0]));
        predicted += u64::from(delay(&pair[1]) <= delay(&pair[0]));
        covered += u64::from(delay(&pair[1]) <= lafd.timeout());
    }
    trace.has_send_times.then(|| Coverage {
        title: trace.title(path),
        file: path.display().to_string(),
        node: trace.node.clone(),
        by_prediction: predicted as f64 / pairs as f64,
        coverage: covered as f64 / pairs as f64,
    })
}
