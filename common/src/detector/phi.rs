//! Hayashibara et al.'s φ accrual detector: gaps are taken to be normal.

use super::normal;
use super::rule::{Observation, Rule, unpack};
use super::setting::{Setting, ValueRange, WINDOW};
use super::window::{Gap, WindowSums};

#[derive(Clone, Debug)]
pub struct Phi {
    sums: WindowSums,
    window: usize,
    min_sd: f64,
    pause: f64,
    /// How many standard deviations out the threshold lies.
    reach: f64,
    /// This includes the pause.
    mean: f64,
    sd: f64,
}

impl Phi {
    /// `level` turns standard deviations into φ.
    pub fn new(values: &[f64], interval: f64, level: fn(f64) -> f64) -> Self {
        let [threshold, window, min_sd, pause] = unpack(values);
        let min_sd = min_sd.max(1.0);
        Self {
            sums: WindowSums::default(),
            window: window as usize,
            min_sd,
            pause,
            reach: normal::deviations_at(threshold, level),
            mean: interval + pause,
            sd: min_sd,
        }
    }

    #[inline]
    pub fn slide(&mut self, entering: Gap, leaving: Option<Gap>) {
        self.sums.slide(entering, leaving);
        let (mean, sd) = self.sums.mean_and_sd();
        self.mean = mean + self.pause;
        self.sd = sd.max(self.min_sd);
    }

    pub fn deviations(&self, silence: f64) -> f64 {
        (silence - self.mean) / self.sd
    }
}

impl Rule for Phi {
    const NAME: &str = "phi";
    const NEEDS_SAMPLES: bool = true;
    const SETTINGS: &[Setting] = &[
        Setting::new("threshold", "8", ValueRange::Positive),
        WINDOW,
        Setting::new("min_sd", "0ms", ValueRange::Length),
        Setting::new("pause", "0ms", ValueRange::Length),
    ];

    fn build(values: &[f64], interval: f64) -> Self {
        Self::new(values, interval, normal::phi)
    }

    fn timeout(&self) -> f64 {
        self.mean + self.reach * self.sd
    }

    fn learn(&mut self, beat: &Observation) {
        self.slide(beat.gap, beat.gaps.back(self.window));
    }

    fn level(&self, silence: f64) -> Option<f64> {
        Some(normal::phi(self.deviations(silence)))
    }

    fn shared_window(&self) -> usize {
        self.window
    }
}
