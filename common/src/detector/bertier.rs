//! Bertier, Marin and Sens: Chen's expected arrival, with a margin kept as TCP keeps its own.

use super::expected_arrival::ExpectedArrival;
use super::rule::{Observation, Rule, unpack};
use super::setting::{Setting, ValueRange, WINDOW};
use super::window::smooth;

#[derive(Clone, Debug)]
pub struct Bertier {
    expected: ExpectedArrival,
    phi: f64,
    beta: f64,
    gamma: f64,
    delay: f64,
    var: f64,
}

impl Rule for Bertier {
    const NAME: &str = "bertier";
    const NEEDS_SAMPLES: bool = true;
    const SETTINGS: &[Setting] = &[
        Setting::new("phi", "4", ValueRange::NotNegative),
        Setting::new("beta", "1", ValueRange::NotNegative),
        Setting::new("gamma", "0.1", ValueRange::Share),
        WINDOW,
    ];

    fn build(values: &[f64], interval: f64) -> Self {
        let [phi, beta, gamma, window] = unpack(values);
        Self {
            expected: ExpectedArrival::new(window, interval),
            phi,
            beta,
            gamma,
            delay: 0.0,
            var: 0.0,
        }
    }

    fn timeout(&self) -> f64 {
        self.expected.micros() + self.beta * self.delay + self.phi * self.var
    }

    fn learn(&mut self, beat: &Observation) {
        // The error is against the beat that was awaited, so a loss counts as a late arrival.
        let error = beat.gap.as_f64() - self.expected.micros() - self.delay;
        self.delay = smooth(self.delay, self.delay + error, self.gamma);
        self.var = smooth(self.var, error.abs(), self.gamma);
        self.expected.learn(beat);
    }

    fn reanchor(&mut self) {
        self.expected.reanchor();
        self.delay = 0.0;
    }

    fn shared_window(&self) -> usize {
        self.expected.window()
    }
}
