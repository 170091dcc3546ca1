//! Gillen et al., "Scalable, Adaptive, Time-Bounded Node Failure Detection": a threshold that each mistake multiplies.

use super::rule::{Observation, Rule, unpack};
use super::setting::{Setting, ValueRange};

/// Keeps the factor finite even when the threshold is zero.
const MAX_GROWN: f64 = 1e18;

#[derive(Clone, Debug)]
pub struct Nfd {
    threshold: f64,
    growth: f64,
    /// The product of the growth so far.
    pub grown: f64,
}

impl Nfd {
    pub fn can_grow(&self) -> bool {
        self.growth > 1.0
    }
}

impl Rule for Nfd {
    const NAME: &str = "nfd";
    const SETTINGS: &[Setting] = &[
        Setting::new("threshold", "2.25x", ValueRange::Length),
        Setting::new("growth", "2", ValueRange::AtLeastOne),
    ];

    fn build(values: &[f64], _: f64) -> Self {
        let [threshold, growth] = unpack(values);
        Self {
            threshold,
            growth,
            grown: 1.0,
        }
    }

    fn timeout(&self) -> f64 {
        self.threshold * self.grown
    }

    fn learn(&mut self, beat: &Observation) {
        if beat.mistaken && !beat.at_max {
            self.grown = (self.grown * self.growth).min(MAX_GROWN);
        }
    }
}
