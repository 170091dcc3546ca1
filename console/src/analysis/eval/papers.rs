//! The experiments in the papers that can be rerun without their data.

use indicatif::ProgressBar;
use qualm_common::detector::{Detector, Spec};
use qualm_common::time::Span;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;
use rayon::prelude::*;
use serde::Serialize;

use super::dial::Dial;
use super::score::{DEFAULT_WARMUP, Stretch};
use super::search::{self, Goal};
use crate::analysis::trace::{Row, Trace};

const INTERVAL: Span = Span::from_secs(10);
const DELAY_SD_US: f64 = 500e3;
pub const PAPER_BEATS: u64 = 1_000_000;

/// One of Satzger's two, with the places at which its curves are read.
pub struct Setup {
    pub loss: f64,
    /// Per million beats.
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
    pub detector: String,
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

/// Each turns the setting that the paper turns, on its window of 1,000. The paper gives Bertier one point; here its `phi` turns.
pub fn dials() -> anyhow::Result<Vec<(String, Dial)>> {
    let main = |text: &str| anyhow::Ok(Dial::main(&text.parse()?));
    let threshold = Dial::new(&"satzger".parse()?, "threshold", [0.001, 1.0], 0.001);
    let dials = [
        ("chen", main("chen:window=1000")?),
        ("bertier", main("bertier")?),
        ("phi", main("phi")?),
        ("satzger", threshold),
        ("hazard", main("hazard")?),
    ];
    Ok(dials.map(|(name, dial)| (name.to_owned(), dial)).into())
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

    /// Advances `progress` by one for each dial.
    pub fn run(
        &self,
        dials: &[(String, Dial)],
        beats: u64,
        seed: u64,
        progress: &ProgressBar,
    ) -> anyhow::Result<Experiment> {
        let trace = self.trace(beats, seed);
        let stretch = [Stretch::after_warmup(&trace, DEFAULT_WARMUP).map_err(anyhow::Error::msg)?];
        let curve = |(name, dial): &(String, Dial)| {
            let read = |goal: Goal, figure: f64| {
                let point = search::seek(dial, &stretch, goal);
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
                detector: name.clone(),
                for_mistakes: counts.map(|n| read(Goal::Mistakes(n), n as f64)).collect(),
                at_detection: times.map(|&ms| read(Goal::Detection(ms), ms)).collect(),
            }
        };
        let curves = dials.par_iter().map(curve).inspect(|_| progress.inc(1));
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
    /// The share of delays at or under the one before: the paper's P₀.
    pub by_prediction: f64,
    /// The share at or under prediction + margin: its Pₘ.
    pub coverage: f64,
}

/// None without two delays to compare.
pub fn coverage(trace: &Trace) -> Option<Coverage> {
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
        by_prediction: predicted as f64 / pairs as f64,
        coverage: covered as f64 / pairs as f64,
    })
}
