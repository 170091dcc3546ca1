//! The monitor's state machine: a function of its inputs and their moments, and of nothing else.
//!
//! Before an input is applied, every deadline that precedes it is served in order. So events
//! carry the deadline that caused them, and do not depend on when the driver happened to look.

mod agenda;
mod arrival;
mod chart;
mod command;
mod context;
mod faults;
mod guard;
mod identity;
mod incident;
mod node;
mod probing;
mod refusals;
mod roster;
mod show;
mod strip;
mod tally;
#[cfg(test)]
mod tests;
mod verdict;

use std::collections::BTreeMap;

pub use agenda::SWEEP;

use self::chart::Charted;
use self::context::Context;
use self::node::Node;
use self::refusals::Refusals;
use crate::model::event::EventKind;
use crate::model::id::{Name, NodeId, PeerId};
use crate::model::input::{Input, Output};
use crate::model::settings::Settings;
use crate::prefetch::prefetch;
use crate::time::{Moment, Span};

/// Until then, a node that has not been heard leaves its groups undetermined.
const FIRST_SECONDS: Span = Span::from_secs(3);

#[derive(Clone)]
pub struct Engine {
    nodes: Vec<Option<Box<Node>>>,
    by_name: BTreeMap<Name, NodeId>,
    vacant: Vec<NodeId>,
    cx: Context,
    refusals: Refusals,
    charted: Charted,
    /// Each group's trust as last told.
    told_trust: BTreeMap<Name, Option<bool>>,
    groups_settle: Moment,
}

impl Engine {
    pub fn new(settings: Settings) -> Self {
        let mut engine = Self {
            nodes: Vec::new(),
            by_name: BTreeMap::new(),
            vacant: Vec::new(),
            cx: Context::new(settings),
            refusals: Refusals::default(),
            charted: Charted::default(),
            told_trust: BTreeMap::new(),
            groups_settle: Moment::ZERO + FIRST_SECONDS,
        };
        engine.expect_nodes();
        engine
    }

    pub fn now(&self) -> Moment {
        self.cx.now
    }

    pub fn settings(&self) -> &Settings {
        &self.cx.settings
    }

    pub fn node_count(&self) -> usize {
        self.by_name.len()
    }

    pub fn is_blind(&self) -> bool {
        self.cx.guard.is_blind()
    }

    pub fn take_outputs(&mut self) -> std::vec::Drain<'_, Output> {
        self.cx.outputs.drain(..)
    }

    /// Nothing will happen before this without another input.
    pub fn next_due(&self) -> Moment {
        if self.cx.probes_due.is_empty() {
            self.cx.agenda.earliest().min(self.own_deadline()) + Span::from_micros(1)
        } else {
            self.cx.now
        }
    }

    /// False for a `Drained` that did nothing, which a recording can leave out.
    pub fn apply(&mut self, at: Moment, input: &Input) -> bool {
        let outputs_before = self.cx.outputs.len();
        self.advance(at);
        match input {
            Input::Drained => return self.send_probes() || self.cx.outputs.len() > outputs_before,
            Input::Beat { peer, beat } => {
                self.cx.received += 1;
                self.with_sender(*peer, |node, cx| node.hear(cx, *peer, beat));
            }
            Input::Answer { peer, probe } => {
                self.cx.received += 1;
                self.with_sender(*peer, |node, cx| node.hear_answer(cx, *peer, *probe));
            }
            Input::Report { peer, report } => {
                self.with_sender(*peer, |node, _| node.read_report(*peer, report));
            }
            Input::Notice { peer, notice } => {
                self.cx.received += 1;
                self.with_sender(*peer, |node, cx| node.note_fault(cx, notice, None));
            }
            Input::Goodbye { peer } => {
                self.cx.received += 1;
                self.with_sender(*peer, |node, cx| node.hear_goodbye(cx, *peer));
            }
            Input::Duplicate { peer } => {
                self.cx.received += 1;
                self.with_sender(*peer, |node, _| node.counts.duplicates += 1);
            }
            Input::Hello {
                peer,
                profile,
                address,
            } => self.greet(*peer, profile, *address),
            Input::Released { peer } => self.release(*peer),
            Input::Closed { peer } => self.close(*peer),
            Input::Unproven { name, address } => self.hear_unproven(name, *address),
            Input::Rejected {
                reason,
                count,
                last_source,
            } => {
                self.refusals
                    .count(&mut self.cx, *reason, *count, *last_source);
            }
            Input::Stalled { until } => self.cx.hold(*until, None),
            Input::Dropped { count, until } => self.cx.hold(*until, Some(*count)),
            Input::Clock(wall) => self.cx.set_clock(*wall),
            Input::Command { command, origin } => self.obey(command, origin),
            Input::Reload(settings) => self.reload(settings),
            Input::Restore(roster) => self.restore(roster),
        }
        self.tell_group_changes();
        true
    }

    /// Speeds up applying these inputs next, and changes nothing.
    pub fn prefetch<'a>(&self, inputs: impl Iterator<Item = &'a Input> + Clone) {
        let node_of = |peer| self.node(self.cx.node_of(peer)?);
        let beating = inputs.clone().filter_map(|input| match input {
            Input::Beat { peer, .. } => node_of(*peer),
            _ => None,
        });
        // In three passes, since each fetches the pointers that the next follows.
        beating.clone().for_each(prefetch);
        for node in beating.clone() {
            node.bank.prefetch_detectors();
            node.gaps.prefetch();
        }
        beating.for_each(|node| node.bank.prefetch_models());
        for input in inputs {
            if let Input::Report { peer, .. } = input
                && let Some(node) = node_of(*peer)
            {
                node.sched.prefetch();
            }
        }
    }

    fn own_deadline(&self) -> Moment {
        self.groups_settle.min(self.cx.guard.sight_returns())
    }

    /// A beat that arrives exactly at a deadline is on time, so only earlier ones are served.
    fn advance(&mut self, to: Moment) {
        loop {
            let own = self.own_deadline();
            if let Some((due, id)) = self.cx.agenda.pop_before(to.min(own)) {
                self.cx.now = self.cx.now.max(due);
                self.wake(id);
            } else if own < to {
                self.cx.now = self.cx.now.max(own);
                if self.groups_settle == own {
                    self.groups_settle = Moment::NEVER;
                    self.cx.groups.settle(self.cx.now);
                } else {
                    self.cx.regain_sight();
                }
            } else {
                break;
            }
            self.tell_group_changes();
        }
        self.cx.now = self.cx.now.max(to);
    }

    fn wake(&mut self, id: NodeId) {
        let (mut abandoned, mut in_trouble) = (false, false);
        self.with_node(id, |node, cx| {
            let was = node.state;
            node.wake(cx);
            abandoned = node.forgotten_at(cx) <= cx.now;
            in_trouble = node.state != was && node.chart.is_none();
        });
        if abandoned {
            let silence = self.cx.settings.forget_after;
            self.forget(id, format!("silent for {silence}"), None);
        } else if in_trouble {
            self.start_chart(id);
        }
    }

    fn send_probes(&mut self) -> bool {
        let mut due = std::mem::take(&mut self.cx.probes_due);
        let any = !due.is_empty();
        for (id, confirming) in due.drain(..) {
            self.with_node(id, |node, cx| node.send_probe(cx, confirming));
        }
        self.cx.probes_due = due;
        any
    }

    fn node(&self, id: NodeId) -> Option<&Node> {
        self.nodes.get(id.0 as usize)?.as_deref()
    }

    fn named(&self, name: &str) -> Option<&Node> {
        self.node(*self.by_name.get(name)?)
    }

    fn nodes_by_name(&self) -> impl Iterator<Item = &Node> {
        self.by_name.values().filter_map(|&id| self.node(id))
    }

    /// Every change to a node goes through here, so that its next deadline is never stale.
    fn with_node(&mut self, id: NodeId, change: impl FnOnce(&mut Node, &mut Context)) {
        if let Some(Some(node)) = self.nodes.get_mut(id.0 as usize) {
            change(node, &mut self.cx);
            node.publish(&mut self.cx);
            let next = node.next_wake(&self.cx).max(self.cx.now);
            self.cx.agenda.set(id, next);
        }
    }

    fn with_sender(&mut self, peer: PeerId, change: impl FnOnce(&mut Node, &mut Context)) {
        if let Some(id) = self.cx.node_of(peer) {
            self.with_node(id, change);
        }
    }

    fn with_every_node(&mut self, mut change: impl FnMut(&mut Node, &mut Context)) {
        for index in 0..self.nodes.len() {
            self.with_node(NodeId(index as u32), &mut change);
        }
    }

    fn tell_group_changes(&mut self) {
        for (group, _) in self.cx.groups.take_changes() {
            let trusted = self.cx.groups.trusted(group);
            let name = self.cx.groups.specs()[group].name.clone();
            if self.told_trust.insert(name.clone(), trusted).flatten() == trusted {
                continue;
            }
            let mut event = self.cx.event(EventKind::of_trust(trusted));
            event.group = Some(name);
            self.cx.tell(event);
            for node in self.nodes.iter_mut().flatten() {
                node.score_faults(&mut self.cx);
            }
        }
    }
}
