//! Section 4 of Satzger et al.: detectors compared on invented delays, with and without loss.

use qualm_common::detector::Spec;
use qualm_common::time::Span;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;
use rayon::prelude::*;
use serde::Serialize;

use crate::analysis::eval::parameter::Parameter;
use crate::analysis::eval::score::{DEFAULT_WARMUP, ScoredRange};
use crate::analysis::eval::search::{self, Goal};
use crate::analysis::eval::sweep::{self, Extent, SweepPoint};
use crate::analysis::progress::Progress;
use crate::analysis::trace::{Row, Trace};

const INTERVAL: Span = Span::from_secs(10);
const DELAY_SD_US: f64 = 500e3;
pub const PAPER_BEATS: u64 = 1_000_000;
/// The curves reach just past the time that one lost beat takes.
const EXTENT: Extent = Extent {
    intervals: 2.2,
    steps: 20.0,
};

/// One of Satzger's two experiments, with the places at which its curves are read.
pub struct Setup {
    loss: f64,
    /// These counts are per million beats.
    mistakes: &'static [u64],
    detection_ms: [f64; 2],
}

pub const SETUPS: [Setup; 2] = [
    Setup {
        loss: 0.0,
        mistakes: &[10_000, 2_000],
        detection_ms: [11_000.0, 12_000.0],
    },
    Setup {
        loss: 0.01,
        mistakes: &[20_000, 2_000, 9_500, 7_500, 5_000],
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
    pub sweep: Vec<SweepPoint>,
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
                sweep: sweep::sweep(param, &range, EXTENT),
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
