//! Varies a parameter until a detector just meets a goal.

use rayon::prelude::*;

use super::parameter::{Parameter, Trial};
use super::score::ScoredRange;

/// Each step is a pass over the trace. Most searches take under ten.
const MAX_STEPS: usize = 60;
/// How many settings are tried where bisecting would be misled.
const GRID: u32 = 48;

#[derive(Clone, Copy, Debug)]
pub enum Goal {
    /// The longest mean detection time that is at or under this many milliseconds.
    Detection(f64),
    /// The shortest mean detection time with no more than this many mistakes.
    Mistakes(u64),
}

impl Goal {
    /// This rises with the parameter's position, and passes zero at the goal.
    fn excess(self, point: &Trial) -> f64 {
        match self {
            Self::Detection(millis) => point.detection_ms() / millis - 1.0,
            Self::Mistakes(most) => ((most as f64 + 1.5) / (point.tally.mistakes + 1) as f64).ln(),
        }
    }

    fn is_close(self, under: &Trial, over: &Trial) -> bool {
        match self {
            Self::Detection(_) => self.excess(under) > -1e-5,
            Self::Mistakes(_) => over.detection_ms() < under.detection_ms() * 1.001,
        }
    }

    pub fn is_met(self, point: &Trial) -> bool {
        match self {
            Self::Detection(millis) => point.detection_ms() <= millis,
            Self::Mistakes(most) => point.tally.mistakes <= most,
        }
    }
}

struct Search<'a> {
    param: &'a Parameter,
    ranges: &'a [ScoredRange<'a>],
    goal: Goal,
}

/// The best setting for the goal, or the nearest miss if none meets it.
pub fn seek(param: &Parameter, ranges: &[ScoredRange], goal: Goal) -> Trial {
    let search = Search {
        param,
        ranges,
        goal,
    };
    let interval_us = ranges.first().map_or(1e6, |s| s.interval_us);
    let start = search.measure(param.start(interval_us));
    match goal {
        Goal::Detection(millis) if !param.is_monotonic() => search.scan(start, millis * 1e3),
        _ => search.stride_from(start),
    }
}

impl Search<'_> {
    fn measure(&self, position: f64) -> Trial {
        self.param.measure(position, self.ranges)
    }

    fn is_over(&self, point: &Trial) -> bool {
        self.goal.excess(point) > 0.0
    }

    /// Takes ever longer strides until the goal lies between two points.
    fn stride_from(&self, mut near: Trial) -> Trial {
        let (falling, mut stride) = (self.is_over(&near), 4.0);
        loop {
            let position = if falling {
                near.position / stride
            } else {
                near.position.max(1.0) * stride
            };
            if self.param.snap(position) == near.position {
                return near;
            }
            let far = self.measure(position);
            match (falling, self.is_over(&far)) {
                (true, false) => return self.narrow(far, near),
                (false, true) => return self.narrow(near, far),
                _ => (near, stride) = (far, stride * stride),
            }
        }
    }

    /// Interpolates, which is exact for most detectors, and halves the bracket whenever that gains too little.
    fn narrow(&self, mut under: Trial, mut over: Trial) -> Trial {
        let mut interpolate = true;
        for _ in 0..MAX_STEPS {
            let (low, high) = (under.position, over.position);
            let (below, above) = (self.goal.excess(&under), self.goal.excess(&over));
            let guess = self
                .param
                .snap(low + (high - low) * below / (below - above));
            let guess = (interpolate && high <= 16.0 * low).then_some(guess);
            let halves = [
                self.param.middle(low, high),
                self.param.snap((low + high) / 2.0),
            ];
            let mut choices = guess.into_iter().chain(halves);
            let next = choices.find(|&position| low < position && position < high);
            let Some(next) = next.filter(|_| !self.goal.is_close(&under, &over)) else {
                break;
            };
            let point = self.measure(next);
            let gained = self.goal.excess(&point).abs() < above.min(-below) / 2.0;
            interpolate = gained || !interpolate;
            if self.is_over(&point) {
                over = point;
            } else {
                under = point;
            }
        }
        match self.goal {
            Goal::Detection(_) => under,
            Goal::Mistakes(_) => over,
        }
    }

    /// Tries a grid of lengths up to `reach`, and narrows each place where it crosses the goal.
    fn scan(&self, start: Trial, reach: f64) -> Trial {
        let positions = (0..=GRID + 1).into_par_iter();
        let grid: Vec<Trial> = positions
            .map(|step| self.measure(reach * f64::from(step) / f64::from(GRID)))
            .collect();
        let crossings: Vec<Trial> = grid
            .par_windows(2)
            .filter(|pair| !self.is_over(&pair[0]) && self.is_over(&pair[1]))
            .map(|pair| self.narrow(pair[0].clone(), pair[1].clone()))
            .collect();
        let rank = |point: &Trial| {
            let miss = self.goal.excess(point).abs().max(1e-3);
            (self.is_over(point), miss, point.tally.mistakes)
        };
        let points = crossings.into_iter().chain(grid);
        points.fold(start, |best, point| {
            if rank(&point) < rank(&best) {
                point
            } else {
                best
            }
        })
    }
}
