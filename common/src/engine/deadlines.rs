//! Each node's next deadline, in a flat array that is swept a few milliseconds ahead.
//!
//! Nearly every deadline is put off by a beat before it comes near, so a heap of them all would
//! be churned for nothing. Only those inside the horizon enter one, to be served in order.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::model::id::NodeId;
use crate::time::{Moment, Span};

/// Gillen's SI: how far a sweep looks ahead, and the longest that a driver leaves a deadline unserved.
pub const SWEEP: Span = Span::from_millis(5);

#[derive(Clone)]
pub struct Deadlines {
    deadlines: Vec<Moment>,
    /// Every deadline up to the horizon, and some that have since moved.
    near: BinaryHeap<Reverse<(Moment, NodeId)>>,
    horizon: Moment,
    /// No deadline past the horizon is earlier.
    beyond: Moment,
}

impl Default for Deadlines {
    fn default() -> Self {
        Self {
            deadlines: Vec::new(),
            near: BinaryHeap::new(),
            horizon: Moment::ZERO,
            beyond: Moment::NEVER,
        }
    }
}

impl Deadlines {
    pub fn set(&mut self, node: NodeId, deadline: Moment) {
        let index = node.0 as usize;
        if index >= self.deadlines.len() {
            self.deadlines.resize(index + 1, Moment::NEVER);
        }
        if std::mem::replace(&mut self.deadlines[index], deadline) == deadline {
            return;
        }
        if deadline <= self.horizon {
            self.near.push(Reverse((deadline, node)));
        } else {
            self.beyond = self.beyond.min(deadline);
        }
    }

    /// No deadline is earlier than this.
    pub fn earliest(&self) -> Moment {
        self.near
            .peek()
            .map_or(self.beyond, |&Reverse((deadline, _))| deadline)
    }

    pub fn likely_next(&self) -> Option<NodeId> {
        self.near.peek().map(|&Reverse((_, node))| node)
    }

    pub fn pop_before(&mut self, limit: Moment) -> Option<(Moment, NodeId)> {
        while self.earliest() < limit {
            let Some(Reverse((deadline, node))) = self.near.pop() else {
                self.sweep(limit + SWEEP);
                continue;
            };
            let current = &mut self.deadlines[node.0 as usize];
            if *current == deadline {
                *current = Moment::NEVER;
                return Some((deadline, node));
            }
        }
        None
    }

    fn sweep(&mut self, horizon: Moment) {
        self.horizon = horizon.min(Moment::NEVER - Span::from_micros(1));
        self.beyond = Moment::NEVER;
        for (index, &deadline) in self.deadlines.iter().enumerate() {
            if deadline <= self.horizon {
                self.near.push(Reverse((deadline, NodeId(index as u32))));
            } else {
                self.beyond = self.beyond.min(deadline);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(128))]

        #[test]
        fn serves_the_same_as_a_sorted_list(
            steps in prop::collection::vec((0..6u32, 0..30_000u64, 0..8_000u64), 1..200),
        ) {
            let (mut queue, mut plain) = (Deadlines::default(), [Moment::NEVER; 6]);
            let mut now = Moment::ZERO;
            for (node, ahead, elapsed) in steps {
                plain[node as usize] = now + Span::from_micros(ahead);
                queue.set(NodeId(node), plain[node as usize]);
                now += Span::from_micros(elapsed);
                let mut due: Vec<_> = plain.into_iter().zip((0..).map(NodeId)).filter(|d| d.0 < now).collect();
                due.sort();
                due.iter().for_each(|(_, node)| plain[node.0 as usize] = Moment::NEVER);
                let served: Vec<_> = std::iter::from_fn(|| queue.pop_before(now)).collect();
                prop_assert_eq!(served, due);
            }
        }
    }
}
