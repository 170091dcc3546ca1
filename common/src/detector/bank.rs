//! All of one live node's detectors.

use super::clamped::Clamped;
use super::sample::Sample;
use super::spec::Spec;
use super::window::{Gap, Ring};
use crate::prefetch::prefetch;
use crate::time::Span;

/// Several detectors that watch one live node, and share one ring of its gaps.
///
/// A detector that works from estimates waits at least four intervals, or its `max`, until it has
/// learnt 16 samples. Each is addressed by its spec's position, and a position out of range panics.
#[derive(Clone, Debug)]
pub struct Bank {
    detectors: Box<[Clamped]>,
    gaps: Ring,
}

impl Bank {
    pub fn new(specs: &[Spec], interval: Span) -> Self {
        Self::of(specs.iter(), interval)
    }

    pub(crate) fn of<'a>(specs: impl Iterator<Item = &'a Spec>, interval: Span) -> Self {
        let interval = interval.as_micros() as f64;
        let clamped = |spec| Clamped::new(spec, interval).cautious();
        let detectors: Box<[Clamped]> = specs.map(clamped).collect();
        let longest = detectors.iter().map(|m| m.model().shared_window()).max();
        Self {
            detectors,
            gaps: Ring::for_window(longest.unwrap_or(0)),
        }
    }

    /// Fetches the detectors themselves, whose pointers [`Self::prefetch_models`] then follows.
    pub(crate) fn prefetch_detectors(&self) {
        prefetch(&*self.detectors);
        self.gaps.prefetch();
    }

    pub(crate) fn prefetch_models(&self) {
        self.detectors
            .iter()
            .for_each(|clamped| clamped.model().prefetch());
    }

    pub fn learn(&mut self, sample: &Sample) {
        self.learn_and_tell(sample, |_, _| {});
    }

    /// Tells each detector's timeout before and after, in order, so that a beat needs no other pass.
    #[inline]
    pub(crate) fn learn_and_tell(&mut self, sample: &Sample, mut tell: impl FnMut(Span, Span)) {
        let gap = Gap::new(sample.gap);
        self.gaps.push(gap);
        for clamped in &mut self.detectors {
            let before = clamped.timeout();
            clamped.learn(sample, gap, &self.gaps);
            tell(before, clamped.timeout());
        }
    }

    /// Call on an arrival whose gap is not to be learnt, such as the first after an outage.
    pub fn reanchor(&mut self) {
        self.detectors.iter_mut().for_each(Clamped::reanchor);
    }

    /// Feeds the pull detectors a probe's answer.
    pub fn round_trip(&mut self, round_trip: Span) {
        for clamped in &mut self.detectors {
            clamped.round_trip(round_trip);
        }
    }

    /// The detector suspects once the silence exceeds this.
    #[inline]
    pub fn timeout(&self, detector: usize) -> Span {
        self.detectors[detector].timeout()
    }

    /// The paper's own level where it has one, or else silence ÷ timeout.
    pub fn level(&self, detector: usize, silence: Span) -> f64 {
        self.detectors[detector].level(silence)
    }

    /// The level on a scale that all detectors share: finite, and 1 at the timeout.
    pub fn suspicion(&self, detector: usize, silence: Span) -> f64 {
        self.detectors[detector].suspicion(silence)
    }

    /// Whether its "silence" is the age of the first probe after the last answered one.
    #[inline]
    pub fn is_pull(&self, detector: usize) -> bool {
        self.detectors[detector].is_pull()
    }

    /// What mistakes have added, and a restart should keep: `nfd`'s factor, or `chen`'s margin in milliseconds.
    #[doc(hidden)]
    pub fn grown(&self, detector: usize) -> Option<f64> {
        self.detectors[detector].grown()
    }

    #[doc(hidden)]
    pub fn set_grown(&mut self, detector: usize, grown: f64) {
        self.detectors[detector].set_grown(grown);
    }

    /// Whether it is an `nfd` that has grown to its `max`.
    #[doc(hidden)]
    pub fn is_capped(&self, detector: usize) -> bool {
        self.detectors[detector].is_capped()
    }
}
