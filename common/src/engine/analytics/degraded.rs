//! Finds nodes that are up but unwell: each is judged against its own past, and then against its peers.
//!
//! The first test is a CUSUM, which adds up the evidence for "much worse than usual" and never falls
//! below zero. For a given rate of false marks, no other test notices a lasting change sooner.

use crate::model::view::Symptom;
use crate::time::Span;

/// This much evidence marks a node, and the mark goes when none is left. Raising it by 1 makes false
/// marks about three times rarer, and a true one about a second later.
const ENOUGH: f32 = 16.0;
/// A sample's weight in a recent figure falls to a third in this time, as in a window of twice that.
const RECENT: Span = Span::from_secs(15);

/// How much of a recent figure is left after one more beat.
pub fn fading(interval: Span) -> f32 {
    (1.0 - interval.as_micros() as f32 / RECENT.as_micros() as f32).max(0.8)
}

#[derive(Clone, Copy, Default)]
struct Evidence {
    sum: f32,
    is_enough: bool,
}

impl Evidence {
    fn add(&mut self, weight: f32) {
        self.sum = (self.sum + weight).clamp(0.0, ENOUGH);
        self.is_enough = self.sum == ENOUGH || (self.is_enough && self.sum > 0.0);
    }
}

/// Bad beats and all beats.
#[derive(Clone, Copy, Default)]
struct Share(f32, f32);

/// The share of beats that show some trouble.
#[derive(Clone, Copy, Default)]
pub struct Rate {
    evidence: Evidence,
    recent: Share,
    past: Share,
    /// These join the past only once the evidence has run out, so that trouble is never learnt.
    doubtful: Share,
}

impl Rate {
    /// So many beats are learnt before any is judged.
    const FIRST_BEATS: f32 = 100.0;
    const REMEMBERED_BEATS: f32 = 40_000.0;
    /// The usual share is taken to be within these, so that even a node which was always bad is marked.
    const USUAL: (f32, f32) = (0.002, 0.05);
    /// A bad share is this many times the usual one, and at least that.
    const BAD: (f32, f32) = (4.0, 0.04);

    #[inline]
    pub fn note(&mut self, is_bad: bool, fading: f32) {
        let bad = f32::from(u8::from(is_bad));
        self.recent = Share(self.recent.0 * fading + bad, self.recent.1 * fading + 1.0);
        self.doubtful = Share(self.doubtful.0 + bad, self.doubtful.1 + 1.0);
        if (is_bad || self.evidence.sum > 0.0) && self.past.1 >= Self::FIRST_BEATS {
            let usual = ((self.past.0 + 1.0) / self.past.1).clamp(Self::USUAL.0, Self::USUAL.1);
            let worse = (usual * Self::BAD.0).max(Self::BAD.1);
            let odds = if is_bad {
                worse / usual
            } else {
                (1.0 - worse) / (1.0 - usual)
            };
            self.evidence.add(libm::logf(odds));
        }
        if self.evidence.sum == 0.0 {
            let Share(bad, all) = std::mem::take(&mut self.doubtful);
            let kept = if self.past.1 > Self::REMEMBERED_BEATS {
                0.5
            } else {
                1.0
            };
            self.past = Share(self.past.0 * kept + bad, self.past.1 * kept + all);
        }
    }

    pub fn reading(&self) -> Reading {
        Reading {
            is_marked: self.evidence.is_enough,
            level: self.recent.0 / self.recent.1.max(1.0),
            scale: self.recent.1,
        }
    }
}

/// The time that round trips or checks take.
#[derive(Clone, Copy, Default)]
pub struct Slowness {
    evidence: Evidence,
    samples: u16,
    /// These are means of the logarithm of milliseconds, which a few long waits cannot move far.
    usual: f32,
    recent: f32,
}

impl Slowness {
    const FIRST_SAMPLES: u16 = 5;
    const REMEMBERED_SAMPLES: u16 = 600;
    /// A slow sample is this many times the usual, and this many milliseconds more.
    const SLOW: (f32, f32) = (4.0, 2.0);
    /// These weigh 70% of samples being slow against 10%.
    const WEIGHTS: (f32, f32) = (1.95, -1.1);
    /// A slow sample is learnt at this rate, so that a new route is usual after about half an hour.
    const SLOW_LEARNING: f32 = 1.0 / 3_600.0;

    pub fn note(&mut self, length: Span) {
        let millis = (length.as_millis_f64() as f32).max(0.001);
        let (usual, sample) = (libm::expf(self.usual), libm::logf(millis));
        let is_slow = self.samples >= Self::FIRST_SAMPLES
            && millis > (usual * Self::SLOW.0).max(usual + Self::SLOW.1);
        self.evidence.add(if is_slow {
            Self::WEIGHTS.0
        } else {
            Self::WEIGHTS.1
        });
        self.samples = (self.samples + 1).min(Self::REMEMBERED_SAMPLES);
        let learning = 1.0 / f32::from(self.samples);
        self.usual += (sample - self.usual)
            * if is_slow {
                Self::SLOW_LEARNING
            } else {
                learning
            };
        self.recent += (sample - self.recent) * learning.max(0.25);
    }

    pub fn reading(&self) -> Option<Reading> {
        let usual = libm::expf(self.usual);
        (self.samples >= Self::FIRST_SAMPLES).then(|| Reading {
            is_marked: self.evidence.is_enough,
            level: libm::expf(self.recent) - usual,
            scale: usual,
        })
    }
}

/// How one node stands on one symptom.
#[derive(Clone, Copy)]
pub struct Reading {
    /// It is much worse than its own past.
    pub is_marked: bool,
    /// This is a share of beats, the milliseconds above the usual time, or a count of restarts.
    pub level: f32,
    /// This is the number of beats behind a share, or the usual time.
    pub scale: f32,
}

/// Gives a test of whether one of these peers is marked, and clearly worse than the median of the others.
pub fn standing_out(symptom: Symptom, peers: &[Reading]) -> impl Fn(&Reading) -> bool + use<> {
    let median = |figure: fn(&Reading) -> f32| {
        let mut all = Vec::from_iter(peers.iter().map(figure));
        let middle = all.len().checked_sub(2).map(|others| others / 2);
        middle.map_or(0.0, |at| {
            all.select_nth_unstable_by(at, f32::total_cmp).1.max(0.0)
        })
    };
    let (level, growth) = (median(|it| it.level), median(|it| it.level / it.scale));
    let stands_out = move |own: &Reading| match symptom {
        Symptom::Slow => own.level > 3.0 * level && own.level / own.scale > 3.0 * growth,
        Symptom::Restarting => level < 2.0,
        Symptom::Loss | Symptom::Stalling => {
            // When the whole fleet changes, the unluckiest of many is five deviations above the rest.
            let expected = level * own.scale;
            own.level > 2.0 * level
                && own.level * own.scale > expected + 5.0 * expected.sqrt() + 1.5
        }
    };
    move |it| it.is_marked && stands_out(it)
}
