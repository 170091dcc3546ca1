//! Stalls that come back on a timer: a cron job, a collector, a satellite's handover.
//!
//! Each rare stall is noted with its lag behind the last one of about its size. When that lag has
//! passed again, the forecast makes room for another, as much as such guesses have earned.

use super::curve::{BINS, Curve, Spread};

const MAX_PATTERNS: usize = 16;
/// Stalls within this factor of each other may have one cause.
const ALIKE_FACTOR: f32 = 4.0;
/// This is in intervals. Closer stalls are one burst, which the short memory covers.
const SHORTEST_LAG: f32 = 20.0;
/// A timer may fire this often without a stall that shows.
const MAX_ROUNDS: f32 = 3.0;
/// How far off its time a stall may begin: in intervals, plus a share of the lag.
const SLACK: f32 = 0.8;
const DRIFT: f32 = 0.0015;
/// The chance that a new lag repeats, before any has been tried, and how many tries that is worth.
const FIRST_GUESS: f32 = 0.02;
const FIRST_GUESS_TRIES: f32 = 15.0;
/// This is how many of a pattern's own tries the hit rate of new lags is worth.
const PRIOR_TRIES: f32 = 0.3;
/// This is above 1, since a stall ends the wait, so the rest of its window costs nothing.
const FORECAST_WEIGHT: f32 = 3.0;
/// The next stall may be this much longer than the longest so far.
const HEADROOM: f32 = 1.3;
const SPREAD: Spread = Spread {
    blur: 0.1,
    tail: 0.02,
};

#[derive(Clone, Copy, Debug, Default)]
struct HitRate {
    hits: f32,
    tries: f32,
}

impl HitRate {
    fn record(&mut self, credit: f32) {
        self.hits += credit;
        self.tries += 1.0;
    }

    fn chance(self, prior_hits: f32, prior_tries: f32) -> f32 {
        (self.hits + prior_hits) / (self.tries + prior_tries)
    }
}

/// A stall that may come back after the same lag.
#[derive(Clone, Debug)]
struct Pattern {
    size: f32,
    /// This is infinite for a stall with no similar one before it.
    lag: f32,
    /// When the last stall began that was not much smaller.
    last: f64,
    hit_rate: HitRate,
}

impl Pattern {
    fn slack(&self) -> f32 {
        SLACK + DRIFT * self.lag
    }

    /// How well a stall at this age bears the lag out: 1 on the first round, less on later ones.
    /// None if it came too early to tell.
    fn credit(&self, age: f32) -> Option<f32> {
        let rounds = (age / self.lag).round();
        let on_time = (age - rounds * self.lag).abs() < self.slack();
        if on_time && (1.0..=MAX_ROUNDS).contains(&rounds) {
            Some(1.0 / rounds)
        } else {
            (age > self.lag).then_some(0.0)
        }
    }

    /// The round that is open or comes next, and the time until it opens.
    fn next_round(&self, now: f64) -> Option<(f32, f32)> {
        let age = (now - self.last) as f32;
        let round = ((age - self.slack()) / self.lag).ceil().max(1.0);
        let is_awaited = self.lag.is_finite() && round <= MAX_ROUNDS;
        is_awaited.then(|| (round, round * self.lag - self.slack() - age))
    }
}

/// Times are in intervals.
#[derive(Clone, Debug, Default)]
pub struct PeriodicStalls {
    /// The oldest comes first.
    patterns: Vec<Pattern>,
    /// The hit rate of lags that had never repeated. It stays low on a path whose losses are random.
    unproven: HitRate,
    now: f64,
    /// No stall is due before this, which spares nearly every beat a look at them.
    quiet_until: f64,
}

impl PeriodicStalls {
    pub const MAX_HEAP_BYTES: usize = MAX_PATTERNS * size_of::<Pattern>();

    pub fn advance(&mut self, time: f32) {
        self.now += f64::from(time);
        if !self.is_quiet() {
            let rounds = self
                .patterns
                .iter()
                .filter_map(|pattern| pattern.next_round(self.now));
            let soonest = rounds
                .map(|(_, opens_in)| opens_in)
                .fold(f32::INFINITY, f32::min);
            self.quiet_until = self.now + f64::from(soonest);
        }
    }

    /// Whether no stall is expected before the next beat.
    pub fn is_quiet(&self) -> bool {
        self.now < self.quiet_until
    }

    /// Call this after a gap of unknown length. The lags still hold, but not when they started.
    pub fn lose_phase(&mut self) {
        for pattern in &mut self.patterns {
            pattern.last = f64::NEG_INFINITY;
        }
    }

    /// Notes a stall that begins now.
    pub fn record_stall(&mut self, size: f32) {
        let (mut lag, mut foreseen) = (f32::INFINITY, false);
        for pattern in self
            .patterns
            .iter_mut()
            .filter(|e| e.size <= size * ALIKE_FACTOR)
        {
            let age = (self.now - std::mem::replace(&mut pattern.last, self.now)) as f32;
            let is_alike = size <= pattern.size * ALIKE_FACTOR;
            if is_alike {
                lag = lag.min(age);
            }
            let Some(credit) = pattern.credit(age).filter(|_| age.is_finite()) else {
                continue;
            };
            if pattern.hit_rate.hits == 0.0 {
                self.unproven.record(credit);
            }
            pattern.hit_rate.record(credit);
            if credit == 1.0 && is_alike {
                foreseen = true;
                pattern.lag += (age - pattern.lag) / (pattern.hit_rate.hits + 1.0);
                pattern.size = pattern.size.max(size);
            }
        }
        if !foreseen {
            let is_burst = lag < SHORTEST_LAG;
            self.remember(size, if is_burst { f32::INFINITY } else { lag });
        }
        self.quiet_until = 0.0;
    }

    fn remember(&mut self, size: f32, lag: f32) {
        if self.patterns.len() == MAX_PATTERNS {
            // Only the older half is evicted, since the younger has not had time to repeat.
            let worth = |i: usize| self.patterns[i].hit_rate.chance(FIRST_GUESS, PRIOR_TRIES);
            let worst = (0..MAX_PATTERNS / 2).min_by(|&a, &b| worth(a).total_cmp(&worth(b)));
            self.patterns.remove(worst.unwrap_or(0));
        }
        self.patterns.push(Pattern {
            size,
            lag,
            last: self.now,
            hit_rate: HitRate::default(),
        });
    }

    /// Adds the stalls that may begin before the next beat.
    pub fn add_to(&self, forecast: &mut Curve<BINS>) {
        if self.is_quiet() {
            return;
        }
        let untried = self
            .unproven
            .chance(FIRST_GUESS * FIRST_GUESS_TRIES, FIRST_GUESS_TRIES);
        for pattern in &self.patterns {
            let open = pattern
                .next_round(self.now)
                .filter(|&(_, opens_in)| opens_in <= 0.0);
            if let Some((round, _)) = open {
                let chance = pattern.hit_rate.chance(untried, PRIOR_TRIES) / (round * round);
                let stall = Curve::of_one(pattern.size * HEADROOM, SPREAD);
                forecast.add(&stall, FORECAST_WEIGHT * chance / (2.0 * pattern.slack()));
            }
        }
    }
}
