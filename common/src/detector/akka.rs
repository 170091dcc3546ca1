//! φ as Akka and Pekko ship it: a logistic curve for the normal tail, and no learning while suspected.

use std::f64::consts::LN_10;

use super::phi::Phi;
use super::rule::{Observation, Rule};
use super::setting::{Setting, ValueRange, WINDOW};
use super::window::{Gap, Ring};
use crate::time::Span;

#[derive(Clone, Debug)]
pub struct Akka {
    phi: Phi,
    /// It keeps its own ring, since it skips gaps that the others learn.
    gaps: Ring,
}

/// −log₁₀(e ÷ (1 + e)), arranged to stay finite where Akka's own reaches infinity.
fn logistic_phi(y: f64) -> f64 {
    let exponent = y * (1.5976 + 0.070566 * y * y);
    (exponent.max(0.0) + libm::log1p(libm::exp(-exponent.abs()))) / LN_10
}

impl Akka {
    fn push(&mut self, gap: Gap) {
        self.gaps.push(gap);
        let leaving = self.gaps.back(self.phi.shared_window());
        self.phi.slide(gap, leaving);
    }
}

impl Rule for Akka {
    const NAME: &str = "akka";
    const SETTINGS: &[Setting] = &[
        Setting::new("threshold", "8", ValueRange::Positive),
        WINDOW,
        Setting::new("min_sd", "100ms", ValueRange::Length),
        Setting::new("pause", "3s", ValueRange::Length),
    ];

    fn build(values: &[f64], interval: f64) -> Self {
        let phi = Phi::new(values, interval, logistic_phi);
        let gaps = Ring::for_window(phi.shared_window());
        let mut akka = Self { phi, gaps };
        for share in [0.75, 1.25] {
            akka.push(Gap::new(Span::from_millis_f64(share * interval / 1e3)));
        }
        akka
    }

    fn timeout(&self) -> f64 {
        self.phi.timeout()
    }

    fn prefetch(&self) {
        self.gaps.prefetch();
    }

    fn learn(&mut self, beat: &Observation) {
        if !beat.mistaken {
            self.push(beat.gap);
        }
    }

    fn level(&self, silence: f64) -> Option<f64> {
        Some(logistic_phi(self.phi.deviations(silence)))
    }
}
