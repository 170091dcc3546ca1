//! Gillen et al., "Scalable, Adaptive, Time-Bounded Node Failure Detection": a threshold that each mistake multiplies.

use super::rule::{Observation, Rule, unpack};
use super::setting::{Setting, ValueRange};

/// Keeps the factor finite even when the threshold is zero.
const MAX_GROWN: f64 = 1e18;

#[derive(Clone, Debug)]
pub struct Nfd {
    threshold: f64,
    growth: f64,
    /// Whether a mistake multiplies the silence that caused it, and not the timeout.
    from_gap: bool,
    /// The product of the growth so far.
    pub grown: f64,
}

impl Nfd {
    pub fn can_grow(&self) -> bool {
        self.growth > 1.0 || self.from_gap
    }
}

impl Rule for Nfd {
    const NAME: &str = "nfd";
    const SETTINGS: &[Setting] = &[
        Setting::new("threshold", "2.25x", ValueRange::Length),
        Setting::new("growth", "2", ValueRange::AtLeastOne),
        Setting::new(
            "from",
            "threshold",
            ValueRange::Either(["threshold", "gap"]),
        ),
    ];

    fn build(values: &[f64], _: f64) -> Self {
        let [threshold, growth, from] = unpack(values);
        Self {
            threshold,
            growth,
            from_gap: from > 0.0,
            grown: 1.0,
        }
    }

    fn timeout(&self) -> f64 {
        self.threshold * self.grown
    }

    fn learn(&mut self, beat: &Observation) {
        if beat.mistaken && !beat.at_max {
            let grown = if self.from_gap {
                // Half a microsecond more keeps the timeout from being rounded down.
                (beat.sample.silence.as_micros() as f64 * self.growth + 0.5) / self.threshold
            } else {
                self.grown * self.growth
            };
            self.grown = grown.min(MAX_GROWN);
        }
    }
}
