//! Survival curves: for each length of wait, the chance that a beat is more overdue than that.

use std::array;

pub const BINS: usize = 64;
/// The bins up to 1.6 intervals. Most beats are learnt and decided without a look at the rest.
pub const NEAR: usize = 24;
/// There are five bins an octave.
const GROWTH: f64 = 1.148_698_354_997_035;
/// Bins are nearly even below this and logarithmic above. It puts an edge at 1.05 intervals, just
/// past where the beat after a lost one arrives.
const KNEE: f64 = 0.060_416;

/// How overdue each bin is, in intervals: from 0.009 to 431.
const EDGES: [f32; BINS] = {
    let (mut edges, mut power, mut bin) = ([0.0; BINS], 1.0, 0);
    while bin < BINS {
        power *= GROWTH;
        edges[bin] = (KNEE * (power - 1.0)) as f32;
        bin += 1;
    }
    edges
};

const INVERSES: [f32; BINS] = {
    let (mut inverses, mut bin) = (EDGES, 0);
    while bin < BINS {
        inverses[bin] = 1.0 / EDGES[bin];
        bin += 1;
    }
    inverses
};

/// What one overdue beat says about longer waits than its own.
#[derive(Clone, Copy)]
pub struct Spread {
    /// Its evidence fades out over this share of the wait.
    pub blur: f32,
    /// The part that falls only with the square of the wait: small trouble warns of large.
    pub tail: f32,
}

/// The first `N` bins, which never rise. Its loops are written to compile to vector code.
#[derive(Clone, Debug)]
pub struct Curve<const N: usize>([f32; N]);

impl<const N: usize> Curve<N> {
    /// `weight ÷ x`: room for what has not been seen yet.
    pub fn heavy_tail(weight: f32) -> Self {
        Self(array::from_fn(|bin| weight * INVERSES[bin]))
    }

    /// The curve of a single beat.
    pub fn of_one(overdue: f32, spread: Spread) -> Self {
        let steepness = 1.0 / spread.blur;
        Self(array::from_fn(|bin| {
            let reach = lesser(overdue * INVERSES[bin], 1.0);
            let core = greater(1.0 + (reach - 1.0) * steepness, 0.0);
            (1.0 - spread.tail) * core + spread.tail * reach * reach
        }))
    }

    pub fn add(&mut self, other: &Self, weight: f32) {
        for (own, other) in self.0.iter_mut().zip(&other.0) {
            *own += other * weight;
        }
    }

    /// Whether no wait beyond these bins could cost less than the best among them.
    pub fn is_enough(&self, price: f32) -> bool {
        least_of(&self.costs(price, 0.0)) < EDGES[N - 1]
    }

    /// The wait `x` that minimises `price × chance(x) + x`. It never falls as the price rises.
    pub fn best_wait(&self, price: f32) -> f32 {
        // What no wait can avoid is left out, or a high price would drown the waits in rounding.
        let costs = self.costs(price, self.0[N - 1]);
        let least = least_of(&costs);
        let bin = costs.iter().position(|&cost| cost == least).unwrap_or(0);
        if bin == 0 || bin == N - 1 {
            return EDGES[bin];
        }
        // Lean toward the cheaper neighbour, as far as halfway, so that the wait moves smoothly.
        let (before, after) = (costs[bin - 1] - least, costs[bin + 1] - least);
        let shortest = (EDGES[bin - 1] + EDGES[bin]) / 2.0;
        let longest = (EDGES[bin] + EDGES[bin + 1]) / 2.0;
        shortest + (longest - shortest) * before / (before + after)
    }

    fn costs(&self, price: f32, unavoidable: f32) -> [f32; N] {
        array::from_fn(|bin| price * (self.0[bin] - unavoidable) + EDGES[bin])
    }

    /// The chance at any wait. It starts from 1 at `origin`, a wait of zero or less.
    pub fn chance(&self, overdue: f32, origin: f32) -> f64 {
        // The least so far, since rounding may leave a bin a hair above the one before.
        let knot = |bin: usize| {
            let chance = self.0[..=bin].iter().copied().fold(1.0, lesser);
            (f64::from(EDGES[bin]), f64::from(chance))
        };
        let next = EDGES[..N].partition_point(|&edge| edge < overdue);
        let (from, high) = next.checked_sub(1).map_or((origin.into(), 1.0), knot);
        let overdue = f64::from(overdue);
        if next == N {
            return high * from / overdue;
        }
        let (to, low) = knot(next);
        (high + (low - high) * (overdue - from) / (to - from))
            .max(low)
            .min(high)
    }
}

/// The mean curve of recent beats: a plain mean at first, then a fading one.
///
/// A beat that is nearly on time changes the far bins only by fading them and adding a multiple
/// of 1 ÷ x². Those two numbers are kept aside, which spares most of the work and the cache misses.
#[derive(Clone, Debug)]
pub struct MeanCurve {
    beats: f32,
    far_fade: f32,
    far_tail: f32,
    near: [f32; NEAR],
    /// These are all zero until a beat reaches them, which on most nodes none does.
    far: Option<Box<[f32; BINS - NEAR]>>,
}

impl MeanCurve {
    pub const MAX_HEAP_BYTES: usize = (BINS - NEAR) * size_of::<f32>();
    pub const EMPTY: Self = Self {
        beats: 0.0,
        far_fade: 1.0,
        far_tail: 0.0,
        near: [0.0; NEAR],
        far: None,
    };

    pub fn is_empty(&self) -> bool {
        self.beats == 0.0
    }

    /// `memory` is in beats.
    #[inline]
    pub fn learn(&mut self, overdue: f32, spread: Spread, memory: f32) {
        // This floor and the one on `far_fade` keep clear of subnormal numbers, which are slow.
        let overdue = greater(overdue, 1e-5);
        self.beats = lesser(self.beats + 1.0, memory);
        let share = 1.0 / self.beats;
        if overdue < EDGES[NEAR] * (1.0 - spread.blur) {
            move_toward(
                &mut self.near,
                &Curve::<NEAR>::of_one(overdue, spread).0,
                share,
            );
            self.far_fade = greater(self.far_fade * (1.0 - share), 1e-15);
            self.far_tail += share * (spread.tail * overdue * overdue - self.far_tail);
        } else {
            self.learn_far(overdue, spread, share);
        }
    }

    #[cold]
    fn learn_far(&mut self, overdue: f32, spread: Spread, share: f32) {
        let Curve::<BINS>(mut bins) = self.curve();
        move_toward(&mut bins, &Curve::<BINS>::of_one(overdue, spread).0, share);
        (self.far_fade, self.far_tail) = (1.0, 0.0);
        self.near.copy_from_slice(&bins[..NEAR]);
        let far = self.far.get_or_insert_with(|| Box::new([0.0; _]));
        far.copy_from_slice(&bins[NEAR..]);
    }

    fn far(&self) -> &[f32; BINS - NEAR] {
        self.far.as_deref().unwrap_or(&[0.0; _])
    }

    fn bin(&self, bin: usize) -> f32 {
        if bin < NEAR {
            return self.near[bin];
        }
        self.far()[bin - NEAR] * self.far_fade + self.far_tail * INVERSES[bin] * INVERSES[bin]
    }

    #[inline]
    pub fn curve<const N: usize>(&self) -> Curve<N> {
        let mut curve = Curve([0.0; N]);
        curve.0[..NEAR].copy_from_slice(&self.near);
        for ((bin, far), inverse) in curve.0[NEAR..]
            .iter_mut()
            .zip(self.far())
            .zip(&INVERSES[NEAR..])
        {
            *bin = far * self.far_fade + self.far_tail * inverse * inverse;
        }
        curve
    }

    /// The share of beats that reached the last bin below this.
    pub fn share_near(&self, overdue: f32) -> f32 {
        self.bin(
            EDGES
                .partition_point(|&edge| edge < overdue)
                .saturating_sub(1),
        )
    }
}

#[inline]
fn move_toward<const N: usize>(bins: &mut [f32; N], beat: &[f32; N], share: f32) {
    for (own, beat) in bins.iter_mut().zip(beat) {
        *own += (beat - *own) * share;
    }
}

/// Unlike `f32::min`, which must look out for NaN, this is one instruction.
fn lesser(a: f32, b: f32) -> f32 {
    if a < b { a } else { b }
}

pub fn greater(a: f32, b: f32) -> f32 {
    if a > b { a } else { b }
}

/// The number of values must be a multiple of four.
#[inline]
fn least_of(values: &[f32]) -> f32 {
    let (rows, _) = values.as_chunks::<4>();
    let lanes = rows.iter().fold([f32::MAX; 4], |least, row| {
        array::from_fn(|lane| lesser(least[lane], row[lane]))
    });
    lanes.into_iter().fold(f32::MAX, lesser)
}
