//! Stalls and outages: trouble that comes at random times and lasts a while.

use qualm_common::time::{Moment, Span};
use rand::{Rng, SeedableRng};
use rand_distr::Exp1;

use super::random::SeededRng;
use crate::config::RandomOutages;

/// An exponentially distributed wait.
pub fn random_wait(mean: Span, rng: &mut SeededRng) -> Span {
    mean.scaled(rng.sample(Exp1))
}

/// When the outages fall does not depend on how often it is asked.
pub struct OutageSchedule(Vec<Series>);

struct Series {
    plan: RandomOutages,
    rng: SeededRng,
    begins: Moment,
    ends: Moment,
}

impl OutageSchedule {
    pub fn new(plans: &[RandomOutages], rng: &mut SeededRng) -> Self {
        let series = plans.iter().map(|&plan| Series {
            plan,
            rng: SeededRng::from_rng(rng),
            begins: Moment::ZERO,
            ends: Moment::ZERO,
        });
        Self(series.collect())
    }

    /// When the trouble at `now` ends, if there is any. `now` must not go back.
    pub fn until(&mut self, now: Moment) -> Option<Moment> {
        self.0.iter_mut().filter_map(|s| s.until(now)).max()
    }
}

impl Series {
    fn until(&mut self, now: Moment) -> Option<Moment> {
        let RandomOutages {
            every,
            length,
            up_to,
        } = self.plan;
        while self.ends <= now {
            self.begins = self.ends + random_wait(every, &mut self.rng);
            let extra = (up_to.unwrap_or(length) - length).scaled(self.rng.random());
            self.ends = self.begins + length + extra;
        }
        (self.begins <= now).then_some(self.ends)
    }
}
