//! How many nodes bear each label, which tells whether all of a rack has failed or only some of it.

use std::collections::BTreeMap;

use crate::model::event::State;
use crate::model::id::{Labels, Name};
use crate::model::service::SERVICE_LABEL;

/// What a census needs to know of one node.
#[derive(Clone, Debug, PartialEq)]
pub struct Counted {
    labels: Labels,
    is_service: bool,
}

impl Counted {
    /// None for a node that has left, which does not count.
    pub fn new(state: State, labels: &Labels, is_service: bool) -> Option<Self> {
        (state != State::Left).then(|| Self {
            labels: labels.clone(),
            is_service,
        })
    }

    /// A service counts under its own label only.
    fn labels(&self) -> impl Iterator<Item = (&Name, &Name)> {
        (self.labels.iter()).filter(|(key, _)| (key.as_str() == SERVICE_LABEL) == self.is_service)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Census {
    hosts: usize,
    bearers: BTreeMap<Name, BTreeMap<Name, usize>>,
}

impl Census {
    pub fn hosts(&self) -> usize {
        self.hosts
    }

    pub fn bearers(&self, key: &str, value: &Name) -> usize {
        let count = self.bearers.get(key).and_then(|values| values.get(value));
        count.copied().unwrap_or(0)
    }

    pub fn add(&mut self, node: &Counted) {
        self.hosts += usize::from(!node.is_service);
        for (key, value) in node.labels() {
            let values = self.bearers.entry(key.clone()).or_default();
            *values.entry(value.clone()).or_default() += 1;
        }
    }

    /// It must have been added.
    pub fn remove(&mut self, node: &Counted) {
        self.hosts -= usize::from(!node.is_service);
        for (key, value) in node.labels() {
            let Some(values) = self.bearers.get_mut(key) else {
                continue;
            };
            match values.get_mut(value) {
                Some(count @ 2..) => *count -= 1,
                _ => drop(values.remove(value)),
            }
            if values.is_empty() {
                self.bearers.remove(key);
            }
        }
    }
}

impl FromIterator<Counted> for Census {
    fn from_iter<I: IntoIterator<Item = Counted>>(nodes: I) -> Self {
        let mut census = Self::default();
        nodes.into_iter().for_each(|node| census.add(&node));
        census
    }
}
