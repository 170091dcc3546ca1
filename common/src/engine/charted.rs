//! Which nodes have a chart: the first to join, those in trouble, and those that someone looks at.

use std::collections::VecDeque;

use crate::model::id::NodeId;

/// This many of the nodes last looked at keep their charts through a mass failure.
const PINNED: usize = 16;

#[derive(Clone)]
pub struct Charted {
    /// This limits the charts that the engine starts by itself.
    pub limit: usize,
    /// The oldest is first.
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

    pub fn add(&mut self, id: NodeId) {
        self.chosen_by_engine.push_back(id);
    }

    pub fn pin(&mut self, id: NodeId) {
        self.remove(id);
        self.looked_at.push_back(id);
        if self.looked_at.len() > PINNED {
            self.chosen_by_engine.extend(self.looked_at.pop_front());
        }
    }

    pub fn remove(&mut self, id: NodeId) {
        self.chosen_by_engine.retain(|&other| other != id);
        self.looked_at.retain(|&other| other != id);
    }

    /// Gives a node that must lose its chart, while there are too many.
    pub fn evict(&mut self) -> Option<NodeId> {
        let is_over = self.chosen_by_engine.len() > self.limit;
        self.chosen_by_engine.pop_front_if(|_| is_over)
    }
}
