//! How overdue beats have been: just now, in the long run, and at a level of jitter like the present.

use super::curve::{Curve, MeanCurve, Spread};
use crate::prefetch::prefetch;

/// Memories are in beats. That of a jitter level counts only the beats that came at that level.
const SHORT_MEMORY: f32 = 11.0;
const LONG_MEMORY: f32 = 12_000.0;
const LEVEL_MEMORY: f32 = 7_000.0;

const SHORT_SHARE: f32 = 0.25;
const LONG_SHARE: f32 = 0.15;
const LEVEL_SHARE: f32 = 1.0 - SHORT_SHARE - LONG_SHARE;
/// The chance of a beat one interval overdue, on a node that has never had one.
const UNSEEN: f32 = 2e-5;

/// A few beats say little, so they are spread widely; many can afford to be sharp.
const WIDE: Spread = Spread {
    blur: 0.12,
    tail: 0.25,
};
const SHARP: Spread = Spread {
    blur: 0.05,
    tail: 0.06,
};
/// Makes the sharp blur end at the beat's own wait, so that a lost beat stays short of the edge at 1.05.
const SHARP_SCALE: f32 = 0.95;

/// Jitter is the predictor's recent mean error, in intervals.
const JITTER_LEVELS: usize = 9;
const USUAL_LEVELS: usize = 5;
const LOWEST_JITTER: f32 = 0.001;
const LEVEL_STEP: f32 = 2.15;
const JITTER_GAIN: f32 = 0.3;
const WORST_ERROR: f32 = 1.0;

#[derive(Clone, Debug)]
pub struct Memory {
    short: MeanCurve,
    long: MeanCurve,
    by_level: [MeanCurve; JITTER_LEVELS],
    jitter: f32,
    level: usize,
}

impl Memory {
    pub const MAX_HEAP_BYTES: usize = (2 + JITTER_LEVELS) * MeanCurve::MAX_HEAP_BYTES;
    pub const EMPTY: Self = Self {
        short: MeanCurve::EMPTY,
        long: MeanCurve::EMPTY,
        by_level: [MeanCurve::EMPTY; JITTER_LEVELS],
        jitter: 0.0,
        level: 0,
    };

    pub fn prefetch(&self) {
        // The level is not known without a wait, and the lowest ones are the usual ones.
        prefetch(&self.level);
        prefetch(&self.short);
        prefetch(&self.long);
        prefetch(&self.by_level[..USUAL_LEVELS]);
    }

    pub fn learn(&mut self, overdue: f32) {
        let scaled = overdue * SHARP_SCALE;
        self.short.learn(overdue, WIDE, SHORT_MEMORY);
        self.long.learn(scaled, SHARP, LONG_MEMORY);
        self.by_level[self.level].learn(scaled, SHARP, LEVEL_MEMORY);

        let error = overdue.abs().clamp(1e-6, WORST_ERROR);
        self.jitter += JITTER_GAIN * (error - self.jitter);
        let bounds = std::iter::successors(Some(LOWEST_JITTER), |bound| Some(bound * LEVEL_STEP));
        let passed = bounds.take(JITTER_LEVELS - 1).filter(|&b| b <= self.jitter);
        self.level = passed.count();
    }

    /// The share of beats in the long run that were nearly this overdue, or more.
    pub fn usual_chance(&self, overdue: f32) -> f32 {
        self.long.share_near(overdue)
    }

    /// Gives the survival curve of the next beat.
    pub fn forecast<const N: usize>(&self) -> Curve<N> {
        let alike = &self.by_level[self.level];
        let alike = if alike.is_empty() { &self.short } else { alike };
        let mut forecast = Curve::heavy_tail(UNSEEN);
        forecast.add(&self.short.curve(), SHORT_SHARE);
        forecast.add(&self.long.curve(), LONG_SHARE);
        forecast.add(&alike.curve(), LEVEL_SHARE);
        forecast
    }
}
