//! Chen's estimate of the next arrival, which Bertier's detector shares.

use std::collections::VecDeque;

use super::rule::Observation;
use super::window::{Gap, float};

/// How far the arrivals in the window lie behind the newest, in some unit.
///
/// The sum wraps, so that it is right again once an absurd gap has left the window.
#[derive(Clone, Copy, Debug, Default)]
struct Lags {
    oldest: u64,
    sum: u64,
}

impl Lags {
    /// A new arrival puts all `count` others `step` further behind.
    fn advance(&mut self, step: u64, count: u32) {
        self.oldest += step;
        self.sum = self.sum.wrapping_add(step * u64::from(count));
    }

    /// Drops the oldest arrival, which came `step` before the next.
    fn drop_oldest(&mut self, step: u64) {
        self.sum = self.sum.wrapping_sub(self.oldest);
        self.oldest -= step;
    }
}

/// The mean of (Aᵢ − Δnᵢ) over the window, plus Δ(nₖ + 1), counted from the newest arrival.
#[derive(Clone, Debug)]
pub struct ExpectedArrival {
    interval: f64,
    micros: Lags,
    slots: Lags,
    /// (beat, slots) for the few gaps in the window that did not span one slot, oldest first.
    skips: VecDeque<(u32, u32)>,
    /// The number of the newest beat, which wraps.
    beat: u32,
    arrivals: u32,
    window: u32,
}

impl ExpectedArrival {
    pub fn new(window: f64, interval: f64) -> Self {
        Self {
            interval,
            micros: Lags::default(),
            slots: Lags::default(),
            skips: VecDeque::new(),
            beat: 0,
            arrivals: 1,
            window: window as u32,
        }
    }

    pub fn window(&self) -> usize {
        self.window as usize
    }

    #[inline]
    pub fn learn(&mut self, beat: &Observation) {
        let slots = beat.sample.slots;
        self.beat = self.beat.wrapping_add(1);
        if slots != 1 {
            self.skips.push_back((self.beat, slots));
        }
        self.micros.advance(beat.gap.micros(), self.arrivals);
        self.slots.advance(slots.into(), self.arrivals);
        if self.arrivals < self.window {
            self.arrivals += 1;
            return;
        }
        let age = self.window - 1;
        let leaving = self.beat.wrapping_sub(age);
        let skip = self.skips.pop_front_if(|&mut (beat, _)| beat == leaving);
        self.slots.drop_oldest(skip.map_or(1, |(_, n)| n.into()));
        self.micros
            .drop_oldest(beat.gaps.back(age as usize).map_or(0, Gap::micros));
    }

    /// Forgets the old schedule, which an outage or a restart has shifted.
    pub fn reanchor(&mut self) {
        (self.micros, self.slots) = Default::default();
        self.skips.clear();
        self.arrivals = 1;
    }

    pub fn micros(&self) -> f64 {
        let early = self.interval * float(self.slots.sum) - float(self.micros.sum);
        self.interval + early / f64::from(self.arrivals)
    }
}
