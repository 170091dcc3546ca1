//! The history behind a node's curves. It is only for show: no verdict depends on it.
//!
//! An hour takes about 150 KiB with ten detectors, so only some nodes have one: the first to
//! join, those that someone looks at, and those that get into trouble.

use std::collections::VecDeque;

use super::Engine;
use super::context::Context;
use super::node::Node;
use crate::model::id::{Name, NodeId};
use crate::model::settings::MAX_DETECTORS;
use crate::model::view::{Curve, Curves};
use crate::time::{Moment, Span};

const POINTS: u64 = 600;
/// A minute, ten minutes and an hour.
const STEPS: [Span; 3] = [
    Span::from_millis(100),
    Span::from_secs(1),
    Span::from_secs(6),
];
/// The nodes last looked at keep their charts through a mass failure.
const PINNED: usize = 16;
const MAX_SUSPICION: f64 = 1e6;

/// The silence, then each detector's suspicion and timeout.
type Point = [f32; 1 + 2 * MAX_DETECTORS];

#[derive(Clone)]
struct Tier {
    step: Span,
    /// The number of the oldest point, counting steps from the start of the clock.
    first: u64,
    /// Whole points, `width` values each.
    values: VecDeque<f32>,
}

impl Tier {
    fn number(&self, moment: Moment) -> u64 {
        moment.as_micros() / self.step.as_micros()
    }

    /// Detectors do not change during a silence, so its whole ramp can be drawn when it ends.
    fn fill(
        &mut self,
        width: usize,
        from: Moment,
        to: Moment,
        last: &Point,
        point_at: impl Fn(Moment) -> Point,
    ) {
        let newest = self.number(to);
        let oldest = newest.saturating_sub(POINTS - 1).max(self.first);
        let expired = ((oldest - self.first).min(POINTS) as usize * width).min(self.values.len());
        self.values.drain(..expired);
        self.first = oldest;
        self.values
            .resize((newest + 1 - oldest) as usize * width, 0.0);
        for number in self.number(from).max(oldest)..=newest {
            let end = Moment::ZERO + self.step * (number + 1);
            let point = if number == newest {
                *last
            } else {
                point_at(end)
            };
            let start = (number - oldest) as usize * width;
            for (kept, value) in self.values.range_mut(start..start + width).zip(point) {
                *kept = kept.max(value);
            }
        }
    }
}

#[derive(Clone)]
pub struct Chart {
    drawn_to: Moment,
    tiers: [Tier; 3],
}

impl Chart {
    pub fn starting(at: Moment) -> Self {
        let tier = |step: Span| Tier {
            step,
            first: at.as_micros() / step.as_micros(),
            values: VecDeque::new(),
        };
        Self {
            drawn_to: at,
            tiers: STEPS.map(tier),
        }
    }
}

fn width(cx: &Context) -> usize {
    1 + 2 * cx.panel.specs.len()
}

impl Node {
    fn point_at(&self, cx: &Context, at: Moment) -> Point {
        let mut point: Point = [0.0; _];
        if !self.awaited {
            return point;
        }
        point[0] = at.since(self.heard).as_millis_f64() as f32;
        for detector in cx.panel.indices() {
            let suspicion = self
                .bank
                .suspicion(detector, self.silence_for(cx, detector, at));
            point[1 + 2 * detector] = suspicion.min(MAX_SUSPICION) as f32;
            point[2 + 2 * detector] = self.timeout(cx, detector).as_millis_f64() as f32;
        }
        point
    }

    /// Call before anything changes what the detectors would say.
    pub fn draw(&mut self, cx: &Context) {
        if let Some(mut chart) = self.chart.take() {
            let last = self.point_at(cx, cx.now);
            for tier in &mut chart.tiers {
                tier.fill(width(cx), chart.drawn_to, cx.now, &last, |at| {
                    self.point_at(cx, at)
                });
            }
            chart.drawn_to = cx.now;
            self.chart = Some(chart);
        }
    }

    pub fn curves(&self, cx: &Context, window: Span) -> Curves {
        let blank = Chart::starting(self.heard);
        let chart = self.chart.as_deref().unwrap_or(&blank);
        let wide_enough = chart.tiers.iter().find(|tier| tier.step * POINTS >= window);
        let mut tier = wide_enough.unwrap_or(&chart.tiers[2]).clone();
        let (width, last) = (width(cx), self.point_at(cx, cx.now));
        tier.fill(width, chart.drawn_to, cx.now, &last, |at| {
            self.point_at(cx, at)
        });
        let first = tier.number(cx.now - window).max(tier.first);
        let shown = &tier.values.make_contiguous()[(first - tier.first) as usize * width..];
        let series = |column: usize| shown.chunks(width).map(|point| point[column]).collect();
        let curve = |detector: usize| Curve {
            spec: cx.panel.specs[detector].clone(),
            suspicion: series(1 + 2 * detector),
            timeout_ms: series(2 + 2 * detector),
        };
        Curves {
            start_ms: (tier.step * first).as_millis_f64(),
            step_ms: tier.step.as_millis_f64(),
            gaps_ms: series(0),
            detectors: cx.panel.indices().map(curve).collect(),
        }
    }
}

/// Which nodes have a chart.
#[derive(Clone)]
pub struct Charted {
    limit: usize,
    /// Oldest first.
    chosen_by_engine: VecDeque<NodeId>,
    looked_at: VecDeque<NodeId>,
}

impl Default for Charted {
    fn default() -> Self {
        Self {
            limit: 128,
            chosen_by_engine: VecDeque::new(),
            looked_at: VecDeque::new(),
        }
    }
}

impl Charted {
    pub fn has_room(&self) -> bool {
        self.chosen_by_engine.len() < self.limit
    }
}

impl Engine {
    /// Limits the charts that the engine starts by itself. Those asked for by name come on top.
    pub fn set_chart_limit(&mut self, limit: usize) {
        self.charted.limit = limit;
        self.trim_charts();
    }

    /// Keeps this node's curves from now on, if they were not being kept.
    pub fn chart(&mut self, name: &Name) {
        let Some(&id) = self.by_name.get(name) else {
            return;
        };
        let charted = &mut self.charted;
        charted.chosen_by_engine.retain(|&other| other != id);
        charted.looked_at.retain(|&other| other != id);
        charted.looked_at.push_back(id);
        if charted.looked_at.len() > PINNED {
            charted
                .chosen_by_engine
                .extend(charted.looked_at.pop_front());
        }
        self.give_chart(id);
    }

    /// For a node that has none.
    pub(super) fn start_chart(&mut self, id: NodeId) {
        if self.charted.limit > 0 {
            self.charted.chosen_by_engine.push_back(id);
            self.give_chart(id);
        }
    }

    fn give_chart(&mut self, id: NodeId) {
        if let Some(Some(node)) = self.nodes.get_mut(id.0 as usize) {
            node.chart
                .get_or_insert_with(|| Box::new(Chart::starting(node.heard)));
        }
        self.trim_charts();
    }

    fn trim_charts(&mut self) {
        while self.charted.chosen_by_engine.len() > self.charted.limit {
            self.stop_chart(self.charted.chosen_by_engine[0]);
        }
    }

    pub(super) fn stop_chart(&mut self, id: NodeId) {
        self.charted.chosen_by_engine.retain(|&other| other != id);
        self.charted.looked_at.retain(|&other| other != id);
        if let Some(Some(node)) = self.nodes.get_mut(id.0 as usize) {
            node.chart = None;
        }
    }
}
