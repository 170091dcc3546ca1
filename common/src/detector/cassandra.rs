//! φ as Cassandra ships it: gaps are taken to be exponential, so only their mean matters.

use std::f64::consts::LN_10;

use super::rule::{Observation, Rule, unpack};
use super::setting::{Setting, ValueRange, WINDOW};
use super::window::{Ring, float};

#[derive(Clone, Debug)]
pub struct Cassandra {
    threshold: f64,
    window: usize,
    max_gap: f64,
    /// It needs its own ring only when `max_gap` skips gaps that the others learn.
    own_gaps: Option<Ring>,
    sum: u64,
    count: u32,
    mean: f64,
}

impl Rule for Cassandra {
    const NAME: &str = "cassandra";
    const NEEDS_SAMPLES: bool = true;
    const SETTINGS: &[Setting] = &[
        Setting::new("threshold", "8", ValueRange::Positive),
        WINDOW,
        Setting::new("max_gap", "none", ValueRange::Limit),
    ];

    fn build(values: &[f64], interval: f64) -> Self {
        let [threshold, window, max_gap] = unpack(values);
        let window = window as usize;
        Self {
            threshold,
            window,
            max_gap,
            own_gaps: max_gap.is_finite().then(|| Ring::for_window(window)),
            sum: 0,
            count: 0,
            mean: interval.max(1.0),
        }
    }

    fn timeout(&self) -> f64 {
        self.threshold * LN_10 * self.mean
    }

    fn learn(&mut self, beat: &Observation) {
        let gaps = match &mut self.own_gaps {
            None => beat.gaps,
            Some(_) if beat.gap.as_f64() > self.max_gap => return,
            Some(own) => {
                own.push(beat.gap);
                own
            }
        };
        self.sum += beat.gap.micros();
        match gaps.back(self.window) {
            Some(leaving) => self.sum -= leaving.micros(),
            None => self.count += 1,
        }
        self.mean = (float(self.sum) / f64::from(self.count)).max(1.0);
    }

    fn level(&self, silence: f64) -> Option<f64> {
        Some(silence / self.mean / LN_10)
    }

    fn shared_window(&self) -> usize {
        if self.own_gaps.is_some() {
            0
        } else {
            self.window
        }
    }
}
