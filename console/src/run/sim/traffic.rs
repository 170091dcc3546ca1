//! An application that sends messages through its agent.

use qualm_common::time::Moment;

use super::outages::random_wait;
use super::random::{SeededRng, seeded_rng};
use crate::config::{NodePlan, Pattern, Traffic};

/// Yields the moments at which it sends [`Traffic::count`] messages.
pub struct Application {
    pub plan: Traffic,
    last: Moment,
    rng: SeededRng,
}

impl Application {
    pub fn new(node: &NodePlan, seed: u64) -> Option<Self> {
        node.traffic.map(|plan| Self {
            plan,
            last: plan.from.max(node.start),
            rng: seeded_rng(seed, &node.name, "traffic"),
        })
    }
}

impl Iterator for Application {
    type Item = Moment;

    fn next(&mut self) -> Option<Moment> {
        self.last += match self.plan.pattern {
            Pattern::Steady => self.plan.every,
            Pattern::Poisson | Pattern::Bursts => random_wait(self.plan.every, &mut self.rng),
        };
        (self.last < self.plan.until).then_some(self.last)
    }
}
