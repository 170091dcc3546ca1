//! One model with its clamps and its current timeout.

use super::model::Model;
use super::rule::{Observation, Rule};
use super::sample::Sample;
use super::spec::Spec;
use super::window::{Gap, Ring};
use crate::time::Span;

/// How many samples an estimate needs before it may act on a live node.
const ENOUGH_SAMPLES: u8 = 16;
/// The shortest timeout until then, in intervals.
const CAUTIOUS_INTERVALS: f64 = 4.0;

#[derive(Clone, Debug)]
pub struct Clamped {
    model: Model,
    timeout: Span,
    min: Span,
    max: Span,
    /// What stands in for `min` while samples are wanted.
    cautious_min: Span,
    samples_wanted: u8,
}

impl Clamped {
    /// Builds the detector exactly as its paper has it. The interval is in microseconds.
    pub fn new(spec: &Spec, interval: f64) -> Self {
        let (model, min, max) = spec.build(interval);
        let cautious = Span::from_micros((CAUTIOUS_INTERVALS * interval) as u64);
        let mut clamped = Self {
            model,
            timeout: Span::ZERO,
            min,
            max,
            cautious_min: cautious.max(min),
            samples_wanted: 0,
        };
        clamped.refresh();
        clamped
    }

    pub fn cautious(mut self) -> Self {
        if self.model.needs_samples() {
            self.samples_wanted = ENOUGH_SAMPLES;
            self.refresh();
        }
        self
    }

    /// Rounds down, so that a whole number of microseconds exceeds it exactly when it exceeds `micros`.
    #[inline]
    pub fn clamp(&self, micros: f64) -> Span {
        let min = match self.samples_wanted {
            0 => self.min,
            _ => self.cautious_min,
        };
        Span::from_micros((micros as i64).max(0) as u64)
            .max(min)
            .min(self.max)
    }

    fn refresh(&mut self) {
        self.timeout = self.clamp(self.model.timeout());
    }

    pub fn model(&self) -> &Model {
        &self.model
    }

    /// `gaps` already holds the sample's `gap`.
    #[inline]
    pub fn learn(&mut self, sample: &Sample, gap: Gap, gaps: &Ring) {
        if self.is_pull() {
            return;
        }
        let timeout = self.model.advance(&Observation {
            sample,
            gap,
            gaps,
            mistaken: sample.silence > self.timeout,
            at_max: self.timeout == self.max,
        });
        self.count_sample(timeout);
    }

    pub fn round_trip(&mut self, round_trip: Span) {
        if let Model::Lafd(lafd) = &mut self.model {
            lafd.answered(round_trip.as_micros() as f64);
            let timeout = lafd.timeout();
            self.count_sample(timeout);
        }
    }

    #[inline]
    fn count_sample(&mut self, timeout: f64) {
        self.samples_wanted = self.samples_wanted.saturating_sub(1);
        self.timeout = self.clamp(timeout);
    }

    pub fn reanchor(&mut self) {
        self.model.reanchor();
        self.refresh();
    }

    #[inline]
    pub fn timeout(&self) -> Span {
        self.timeout
    }

    fn share_of_timeout(&self, silence: Span) -> f64 {
        silence.as_micros() as f64 / self.timeout.as_micros().max(1) as f64
    }

    pub fn level(&self, silence: Span) -> f64 {
        let own = self.model.level(silence.as_micros() as f64);
        own.unwrap_or_else(|| self.share_of_timeout(silence))
    }

    pub fn suspicion(&self, silence: Span) -> f64 {
        // Where a clamp decides, the model's own level says nothing of when the verdict falls.
        let is_clamped = self.model.timeout() as u64 != self.timeout.as_micros();
        let threshold = if is_clamped {
            0.0
        } else {
            self.level(self.timeout)
        };
        if threshold > 1e-9 {
            self.level(silence) / threshold
        } else {
            self.share_of_timeout(silence)
        }
    }

    #[inline]
    pub fn is_pull(&self) -> bool {
        matches!(self.model, Model::Lafd(_))
    }

    pub fn grown(&self) -> Option<f64> {
        match &self.model {
            Model::Nfd(nfd) => Some(nfd.grown),
            Model::Chen(chen) if chen.can_grow() => Some(chen.grown / 1e3),
            _ => None,
        }
    }

    pub fn set_grown(&mut self, grown: f64) {
        match &mut self.model {
            _ if !grown.is_finite() => {}
            Model::Nfd(nfd) if nfd.can_grow() => nfd.grown = grown.max(1.0),
            Model::Chen(chen) if chen.can_grow() => chen.grown = grown.max(0.0) * 1e3,
            _ => {}
        }
        self.refresh();
    }

    pub fn is_capped(&self) -> bool {
        matches!(&self.model, Model::Nfd(nfd) if nfd.grown > 1.0) && self.timeout == self.max
    }
}
