//! One detector by itself.

use super::clamped::Clamped;
use super::sample::Sample;
use super::spec::Spec;
use super::window::{Gap, Ring};
use crate::time::Span;

/// One detector, exactly as published: it trusts its estimates from the first sample on.
///
/// To judge a live node, prefer a [`Bank`](super::Bank), which waits for samples enough.
#[derive(Clone, Debug)]
pub struct Detector {
    clamped: Clamped,
    gaps: Ring,
}

impl Detector {
    pub fn new(spec: &Spec, interval: Span) -> Self {
        Self::with_mean_interval(spec, interval.as_micros() as f64)
    }

    /// Takes microseconds with a fraction, since `chen` adds up the rounding over its window.
    #[doc(hidden)]
    pub fn with_mean_interval(spec: &Spec, micros: f64) -> Self {
        let clamped = Clamped::new(spec, micros);
        let gaps = Ring::for_window(clamped.model().shared_window());
        Self { clamped, gaps }
    }

    pub fn learn(&mut self, sample: &Sample) {
        let gap = Gap::new(sample.gap);
        self.gaps.push(gap);
        self.clamped.learn(sample, gap, &self.gaps);
    }

    /// Call on an arrival whose gap is not to be learnt, such as the first after an outage.
    pub fn reanchor(&mut self) {
        self.clamped.reanchor();
    }

    /// Feeds a pull detector a probe's answer. The others ignore it.
    pub fn round_trip(&mut self, round_trip: Span) {
        self.clamped.round_trip(round_trip);
    }

    /// The detector suspects once the silence exceeds this.
    #[inline]
    pub fn timeout(&self) -> Span {
        self.clamped.timeout()
    }

    /// A pull detector's timeout as a silence, if its next probe leaves in `micros`, which may be negative.
    #[doc(hidden)]
    pub fn timeout_with_probe_in(&self, micros: f64) -> Span {
        self.clamped.clamp(micros + self.clamped.model().timeout())
    }

    /// The paper's own level where it has one, or else silence ÷ timeout.
    pub fn level(&self, silence: Span) -> f64 {
        self.clamped.level(silence)
    }

    /// The level on a scale that all detectors share: finite, and 1 at the timeout.
    pub fn suspicion(&self, silence: Span) -> f64 {
        self.clamped.suspicion(silence)
    }

    /// Whether its "silence" is the age of the first probe after the last answered one.
    #[inline]
    pub fn is_pull(&self) -> bool {
        self.clamped.is_pull()
    }
}
