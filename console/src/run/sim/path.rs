//! The path between one agent and one monitor, or from one agent to its peers.

use qualm_common::model::fault::MAX_FAULT_DELAY;
use qualm_common::time::{Moment, Span};
use rand::{Rng, SeedableRng};
use rand_distr::{Exp1, StandardNormal};

use super::outages::OutageSchedule;
use super::random::{SeededRng, numbered, seeded_rng};
use super::track::Follower;
use crate::config::{NodePlan, PathPlan};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    ToMonitor,
    ToAgent,
}

pub struct NetworkPath {
    plan: PathPlan,
    /// Long enough for the next beat to overtake.
    detour: Span,
    outages: OutageSchedule,
    trace: Option<Follower>,
    /// By direction.
    lanes: [Lane; 2],
}

struct Lane {
    rng: SeededRng,
    lost_last: bool,
}

impl NetworkPath {
    pub fn new(node: &NodePlan, interval: Span, trace: Option<Follower>, seed: u64) -> Self {
        Self::toward(0, node, interval, trace, seed)
    }

    /// The paths to different monitors are alike, and each has its own luck.
    pub fn toward(
        monitor: usize,
        node: &NodePlan,
        interval: Span,
        trace: Option<Follower>,
        seed: u64,
    ) -> Self {
        let mut rng = seeded_rng(seed, &node.name, &numbered("link", monitor));
        let lanes = [(); 2].map(|()| Lane {
            rng: SeededRng::from_rng(&mut rng),
            lost_last: false,
        });
        Self {
            plan: node.path.clone(),
            detour: interval.scaled(1.5),
            outages: OutageSchedule::new(&node.path.outages, &mut rng),
            trace: trace.filter(|_| node.trace.as_ref().is_some_and(|plan| plan.with_path)),
            lanes,
        }
    }

    /// What leaves for a peer has the node's delay and loss. Its outages and trace are the monitors' alone.
    pub fn to_peers(node: &NodePlan, interval: Span, seed: u64) -> Self {
        let mut node = node.clone();
        node.path.outages = Default::default();
        Self::toward(usize::MAX, &node, interval, None, seed)
    }

    /// The delay of each copy that arrives: none, one or two. `now` must not go back.
    pub fn carry(
        &mut self,
        direction: Direction,
        now: Moment,
    ) -> impl Iterator<Item = Span> + use<> {
        let traced = match &self.trace {
            Some(trace) if direction == Direction::ToMonitor => trace.delay(now),
            _ => Some(Span::ZERO),
        };
        let (plan, lane) = (&self.plan, &mut self.lanes[direction as usize]);
        let arrives = !lane.loses(plan) && self.outages.until(now).is_none();
        let traced = traced.filter(|_| arrives);
        let copy = traced.filter(|_| lane.happens(plan.duplicate));
        let delays = [traced, copy].map(|base| Some(base? + lane.delay(plan, self.detour)));
        delays.into_iter().flatten()
    }
}

impl Lane {
    fn happens(&mut self, chance: f64) -> bool {
        chance > 0.0 && self.rng.random::<f64>() < chance
    }

    /// With bursts, Gilbert's two states, tuned so that `loss` is still the share that is lost.
    fn loses(&mut self, plan: &PathPlan) -> bool {
        self.lost_last = self.happens(match plan.burst {
            None => plan.loss,
            Some(burst) if self.lost_last => 1.0 - 1.0 / burst,
            Some(burst) => plan.loss / (1.0 - plan.loss) / burst,
        });
        self.lost_last
    }

    fn delay(&mut self, plan: &PathPlan, detour: Span) -> Span {
        let spread: f64 = match plan.tail {
            _ if plan.jitter.is_zero() => 0.0,
            None => self.rng.sample(StandardNormal),
            Some(shape) => (self.rng.sample::<f64, _>(Exp1) / shape).exp_m1(),
        };
        let millis = plan.delay.as_millis_f64() + plan.jitter.as_millis_f64() * spread;
        let delay = Span::from_millis_f64(millis).min(plan.delay + MAX_FAULT_DELAY);
        delay + detour * self.happens(plan.reorder).into()
    }
}
