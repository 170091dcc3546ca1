//! qualm's own detector: it learns how overdue beats are, and waits where waiting buys the most.
//!
//! The [`predictor`] says when the next beat is due. The [`memory`] and the [`periodic`] stalls
//! give `S(x)`, the chance that a live node's beat is more than `x` overdue. The detector waits
//! the `x` that minimises `price × S(x) + x`. Nothing that it learns depends on the price.
//!
//! The constants were fitted together on real traces, which `docs/results/accuracy.md` names.

mod bunches;
mod curve;
mod memory;
mod periodic;
mod predictor;
#[cfg(test)]
mod tests;

use self::bunches::GapBunches;
use self::curve::{BINS, Curve, NEAR};
use self::memory::Memory;
use self::periodic::PeriodicStalls;
use self::predictor::GapPredictor;
use super::rule::{Observation, Rule, unpack};
use super::setting::{Setting, ValueRange};
use crate::prefetch::prefetch;
use crate::time::Span;

/// A stall is a beat this many intervals overdue, when under this share of beats come near it.
const LEAST_STALL: f32 = 0.03;
const STALL_RARITY: f32 = 0.001;

const _: () =
    assert!(size_of::<Hazard>() + Memory::MAX_HEAP_BYTES + PeriodicStalls::MAX_HEAP_BYTES <= 4096);

/// Times are in intervals, so that the same constants serve every node.
#[derive(Clone, Debug)]
pub struct Hazard {
    /// This alone is in microseconds.
    interval: f64,
    price: f32,
    timeout: f32,
    predictor: GapPredictor,
    memory: Memory,
    periodic: PeriodicStalls,
    bunches: GapBunches,
}

impl Hazard {
    /// Both are in microseconds. The price is the extra wait that one mistake is worth.
    fn new(interval: f64, price: f64) -> Self {
        let interval = interval.max(1.0);
        let mut hazard = Self {
            interval,
            price: (price / interval) as f32,
            timeout: 0.0,
            predictor: GapPredictor::NEW,
            memory: Memory::EMPTY,
            periodic: PeriodicStalls::default(),
            bunches: GapBunches::NEW,
        };
        hazard.decide();
        hazard
    }

    fn in_intervals(&self, span: Span) -> f32 {
        (span.as_micros() as f64 / self.interval) as f32
    }

    fn is_stall(&self, overdue: f32) -> bool {
        overdue > LEAST_STALL && self.memory.usual_chance(overdue) < STALL_RARITY
    }

    fn forecast(&self) -> Curve<BINS> {
        let mut forecast = self.memory.forecast();
        self.periodic.add_to(&mut forecast);
        forecast
    }

    fn decide(&mut self) {
        let near = self.memory.forecast::<NEAR>();
        let wait = if self.periodic.is_quiet() && near.is_enough(self.price) {
            near.best_wait(self.price)
        } else {
            self.forecast().best_wait(self.price)
        };
        let due = self.predictor.due();
        self.timeout = self.bunches.trim(due + wait).max(due);
    }
}

impl Rule for Box<Hazard> {
    const NAME: &str = "hazard";
    const NEEDS_SAMPLES: bool = true;
    const SETTINGS: &[Setting] = &[Setting::new("price", "100x", ValueRange::Length)];

    fn build(values: &[f64], interval: f64) -> Self {
        let [price] = unpack(values);
        Box::new(Hazard::new(interval, price))
    }

    fn timeout(&self) -> f64 {
        f64::from(self.timeout) * self.interval
    }

    fn prefetch(&self) {
        prefetch(&self.interval);
        prefetch(&self.predictor);
        prefetch(&self.periodic);
        prefetch(&self.bunches);
        self.memory.prefetch();
    }

    fn learn(&mut self, beat: &Observation) {
        let sample = beat.sample;
        let [gap, send_gap, silence] =
            [sample.gap, sample.send_gap, sample.silence].map(|span| self.in_intervals(span));
        let overdue = gap - self.predictor.due();
        if self.is_stall(overdue) {
            self.periodic.record_stall(overdue);
        }
        self.periodic.advance(silence);
        self.memory.learn(overdue);
        self.bunches.learn(gap);
        self.predictor
            .learn(gap, send_gap, sample.slots.max(1) as f32);
        self.decide();
    }

    fn reanchor(&mut self) {
        self.predictor.reset();
        self.periodic.lose_phase();
        self.decide();
    }

    /// −log₁₀ of the chance that a live node is silent for this long.
    fn level(&self, silence: f64) -> Option<f64> {
        let due = self.predictor.due();
        let overdue = (silence / self.interval) as f32 - due;
        Some(libm::log10(1.0 / self.forecast().chance(overdue, -due)))
    }
}
