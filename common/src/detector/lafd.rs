//! Ren et al., "Low-Overhead Accrual Failure Detector": the next round trip will be like the last.

use super::rule::{Rule, unpack};
use super::setting::{Setting, ValueRange};
use super::window::smooth;

#[derive(Clone, Debug)]
pub struct Lafd {
    threshold: f64,
    alpha: f64,
    factor: f64,
    /// Stands in for the prediction until a probe is answered.
    interval: f64,
    prediction: Option<f64>,
    margin: f64,
}

impl Lafd {
    pub fn answered(&mut self, round_trip: f64) {
        if let Some(predicted) = self.prediction.replace(round_trip) {
            self.margin = smooth(self.margin, (predicted - round_trip).abs(), self.alpha);
        }
    }

    fn allowance(&self) -> f64 {
        self.prediction.unwrap_or(self.interval) + self.factor * self.margin
    }
}

impl Rule for Lafd {
    const NAME: &str = "lafd";
    const NEEDS_SAMPLES: bool = true;
    const SETTINGS: &[Setting] = &[
        Setting::new("threshold", "2", ValueRange::Positive),
        Setting::new("alpha", "0.25", ValueRange::Share),
        Setting::new("factor", "1", ValueRange::NotNegative),
    ];

    fn build(values: &[f64], interval: f64) -> Self {
        let [threshold, alpha, factor] = unpack(values);
        Self {
            threshold,
            alpha,
            factor,
            interval,
            prediction: None,
            margin: 0.0,
        }
    }

    fn timeout(&self) -> f64 {
        self.threshold * self.allowance()
    }

    /// Our reconstruction of ρ, which the paper gives only in a figure that our copy lacks.
    fn level(&self, probe_age: f64) -> Option<f64> {
        Some(probe_age / self.allowance().max(1e-3))
    }
}
