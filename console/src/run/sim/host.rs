//! The machine under an agent: its clock, its scheduler and its stalls.

use qualm_common::time::{Moment, Span};

use super::outages::{OutageSchedule, random_wait};
use super::random::{SeededRng, seeded_rng};
use super::track::Follower;
use crate::config::NodePlan;

pub struct Host {
    latency: Span,
    /// Its microseconds in one of the monitor's.
    rate: f64,
    stalls: OutageSchedule,
    trace: Option<Follower>,
    rng: SeededRng,
}

impl Host {
    pub fn new(node: &NodePlan, trace: Option<Follower>, seed: u64) -> Self {
        let mut rng = seeded_rng(seed, &node.name, "host");
        Self {
            latency: node.host.latency,
            rate: 1.0 + node.host.drift_ppm / 1e6,
            stalls: OutageSchedule::new(&node.host.stalls, &mut rng),
            trace,
            rng,
        }
    }

    /// When the stall at `now` ends, if there is one. `now` must not go back.
    pub fn stalled_until(&mut self, now: Moment) -> Option<Moment> {
        let traced = self.trace.as_ref().and_then(|t| t.stalled_until(now));
        self.stalls.until(now).max(traced)
    }

    /// What its own clock reads.
    pub fn clock(&self, now: Moment) -> Moment {
        Moment::ZERO + now.since(Moment::ZERO).scaled(self.rate)
    }

    /// When a timer that is set for `deadline` on its own clock fires.
    pub fn timer(&mut self, deadline: Moment) -> Moment {
        let due = Moment::from_micros((deadline.as_micros() as f64 / self.rate).ceil() as u64);
        due + random_wait(self.latency, &mut self.rng)
    }

    /// An agent that follows a trace must beat in step with it.
    pub fn start_time(&self, now: Moment) -> Moment {
        self.trace.as_ref().map_or(now, |trace| trace.align(now))
    }
}
