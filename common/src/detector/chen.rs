//! Chen's detector as Rossetto et al. use it in "Impact FD": the expected arrival plus a margin that may grow.

use super::expected_arrival::ExpectedArrival;
use super::rule::{Observation, Rule, unpack};
use super::setting::{Setting, ValueRange};

#[derive(Clone, Debug)]
pub struct Chen {
    expected: ExpectedArrival,
    margin: f64,
    step: f64,
    /// The sum of the steps so far.
    pub grown: f64,
    every: u32,
    block_gaps: u32,
    block_erred: bool,
}

impl Chen {
    pub fn can_grow(&self) -> bool {
        self.step > 0.0
    }
}

impl Rule for Chen {
    const NAME: &str = "chen";
    const SETTINGS: &[Setting] = &[
        Setting::new("margin", "400ms", ValueRange::Length),
        Setting::new("window", "100", ValueRange::Count),
        Setting::new("step", "0ms", ValueRange::Length),
        Setting::new("every", "10", ValueRange::Count),
    ];

    fn build(values: &[f64], interval: f64) -> Self {
        let [margin, window, step, every] = unpack(values);
        Self {
            expected: ExpectedArrival::new(window, interval),
            margin,
            step,
            grown: 0.0,
            every: every as u32,
            block_gaps: 0,
            block_erred: false,
        }
    }

    fn timeout(&self) -> f64 {
        self.expected.micros() + self.margin + self.grown
    }

    fn learn(&mut self, beat: &Observation) {
        self.expected.learn(beat);
        self.block_erred |= beat.mistaken && !beat.at_max;
        self.block_gaps += 1;
        if self.block_gaps == self.every {
            if self.block_erred {
                self.grown += self.step;
            }
            (self.block_gaps, self.block_erred) = (0, false);
        }
    }

    fn reanchor(&mut self) {
        self.expected.reanchor();
    }

    fn shared_window(&self) -> usize {
        self.expected.window()
    }
}
