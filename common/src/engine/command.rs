//! An operator's commands, and a change of settings while running.

use super::Engine;
use super::chart::Chart;
use super::context::{Context, Panel, judged_groups, made_safe};
use super::node::Node;
use super::tally::Tallies;
use crate::groups::Groups;
use crate::model::event::{Event, EventKind, Phase, State};
use crate::model::fault::{Fault, Order, OrderId};
use crate::model::id::Name;
use crate::model::input::{Command, Output, Request};
use crate::model::settings::Settings;
use crate::text::nearest;
use crate::time::Moment;

impl Engine {
    /// What applying the command would do, or why it cannot be done, in words for the operator.
    pub fn check(&self, command: &Command) -> Result<String, String> {
        match command {
            Command::Inject { node, fault } => {
                self.check_fault(fault)?;
                self.check_reachable(self.find(node)?)?;
                Ok(format!("{node}: {fault}"))
            }
            Command::Recover { node: Some(node) } => {
                self.find(node).map(|_| format!("{node}: recovered"))
            }
            Command::Recover { node: None } => Ok("every fault is cleared".into()),
            Command::Witness { node, notice } => self.find(node).map(|_| match notice.order {
                Order::Begin(fault) => format!("{node}: {fault}"),
                Order::Recover => format!("{node}: recovered"),
            }),
            Command::Reset { node } => self
                .find(node)
                .map(|_| format!("{node}: what was learnt is reset")),
            Command::Forget { node } if self.find(node)?.expected => Err(format!(
                "{node} is expected: take it out of the config first"
            )),
            Command::Forget { node } => Ok(format!("{node}: forgotten")),
            Command::Maintain { node, length } => self.find(node).map(|_| match length.is_zero() {
                true => format!("{node}: out of maintenance"),
                false => format!("{node}: in maintenance for {length}"),
            }),
            Command::SetThreshold { .. } | Command::SetFactor { .. } => {
                change_group(&mut self.cx.groups.clone(), self.cx.now, command)
            }
        }
    }

    pub fn check_fault(&self, fault: &Fault) -> Result<(), String> {
        let limit = self.cx.settings.max_fault;
        if fault.length.is_zero() {
            Err("a fault must last longer than 0ms".into())
        } else if fault.length > limit {
            Err(format!(
                "a fault of {} is over the limit of {limit} (max_fault)",
                fault.length
            ))
        } else {
            fault.kind.check()
        }
    }

    fn check_reachable(&self, node: &Node) -> Result<(), String> {
        let session = node.peer.and_then(|peer| self.cx.session(peer));
        match session.filter(|_| node.state != State::Left) {
            Some(session) if session.profile.allows_faults => Ok(()),
            Some(_) => Err(format!(
                "the agent of {} runs without --allow-faults",
                node.name
            )),
            None => Err(format!(
                "{} is {}: there is no agent to obey",
                node.name, node.state
            )),
        }
    }

    fn find(&self, name: &Name) -> Result<&Node, String> {
        self.named(name).ok_or_else(
            || match nearest(name, self.by_name.keys().map(Name::as_str)) {
                Some(near) => format!("there is no node {name}; the nearest is {near}"),
                None => format!("there is no node {name}: no agent has been heard yet"),
            },
        )
    }

    pub(super) fn obey(&mut self, command: &Command, origin: &str) {
        let Ok(done) = self.check(command) else {
            return;
        };
        let logged = |event| Event {
            origin: Some(origin.into()),
            detail: Some(done.clone()),
            ..event
        };
        match command {
            Command::Inject { node, fault } => {
                self.with_named(node, |node, cx| {
                    node.order(cx, Order::Begin(*fault), origin)
                });
            }
            Command::Recover { node: Some(node) } => {
                self.with_named(node, |node, cx| node.order(cx, Order::Recover, origin));
            }
            Command::Recover { node: None } => self.with_every_node(|node, cx| {
                if !node.faults.active(cx.now).is_empty() {
                    node.order(cx, Order::Recover, origin);
                }
            }),
            Command::Witness { node, notice } => {
                self.with_named(node, |node, cx| node.note_fault(cx, notice, Some(origin)));
            }
            Command::Reset { node } => self.with_named(node, |node, cx| {
                node.unlearn(cx);
                cx.tell(logged(node.event(cx, EventKind::Threshold)));
            }),
            Command::Forget { node } => self.forget(self.by_name[node], done.clone(), Some(origin)),
            Command::Maintain { node, length } => self.with_named(node, |node, cx| {
                node.maintained_until = cx.now + *length;
                cx.tell(logged(node.event(cx, EventKind::Maintenance)));
            }),
            Command::SetThreshold { group, .. } | Command::SetFactor { group, .. } => {
                if change_group(&mut self.cx.groups, self.cx.now, command).is_ok() {
                    self.cx.settings.groups = self.cx.groups.specs().to_vec();
                    let event = self.cx.event(EventKind::Threshold);
                    self.cx.tell(logged(Event {
                        group: Some(group.clone()),
                        ..event
                    }));
                }
            }
        }
    }

    fn with_named(&mut self, name: &Name, change: impl FnOnce(&mut Node, &mut Context)) {
        if let Some(&id) = self.by_name.get(name) {
            self.with_node(id, change);
        }
    }

    pub(super) fn reload(&mut self, settings: &Settings) {
        let settings = made_safe(settings.clone());
        let learnt: Vec<_> = match settings.detectors == self.cx.settings.detectors {
            true => Vec::new(),
            false => self
                .nodes_by_name()
                .map(|node| (node.id, node.learnt(&self.cx)))
                .collect(),
        };
        let old = std::mem::replace(&mut self.cx.settings, settings);
        let cx = &mut self.cx;
        cx.panel = Panel::new(&cx.settings);
        let mut changes = Vec::new();
        if old.detectors != cx.settings.detectors {
            changes.push("detectors");
            cx.tallies = Tallies::default();
            // Not through `with_node`: no node is in step with the new panel until all are.
            for (id, learnt) in learnt {
                if let Some(node) = &mut self.nodes[id.0 as usize] {
                    node.change_detectors(cx, &learnt);
                }
            }
        }
        if (&old.groups, old.judge_groups) != (&cx.settings.groups, cx.settings.judge_groups) {
            changes.push("groups");
            self.regroup();
        }
        if old.expected != self.cx.settings.expected {
            changes.push("expected nodes");
        }
        self.expect_nodes();
        let changed = if changes.is_empty() {
            "settings".into()
        } else {
            changes.join(", ")
        };
        self.cx.explain(
            EventKind::Reloaded,
            format!("the config's {changed} are now in force"),
        );
    }

    fn regroup(&mut self) {
        let cx = &mut self.cx;
        let old = std::mem::replace(&mut cx.groups, judged_groups(&cx.settings, cx.now));
        self.told_trust
            .retain(|name, _| cx.groups.specs().iter().any(|spec| spec.name == *name));
        for node in self.nodes.iter_mut().flatten() {
            cx.groups.admit(cx.now, node.id, &node.name, &node.labels);
            cx.groups
                .set_failed(cx.now, node.id, node.faults.silence_the_node());
            node.tell_groups(cx);
        }
        cx.groups.inherit(&old);
    }
}

fn change_group(groups: &mut Groups, now: Moment, command: &Command) -> Result<String, String> {
    match command {
        Command::SetThreshold {
            group,
            subset,
            threshold,
        } => {
            groups.set_threshold(now, group, *subset, threshold)?;
            Ok(format!(
                "{group}: the threshold of subset {} is now {threshold}",
                subset + 1
            ))
        }
        Command::SetFactor {
            group,
            node,
            factor,
        } => {
            groups.set_factor(now, group, node, factor)?;
            Ok(format!(
                "{group}: the impact factor of {node} is now {factor}"
            ))
        }
        _ => Err("that command changes no group".into()),
    }
}

impl Node {
    fn order(&mut self, cx: &mut Context, order: Order, origin: &str) {
        let fault = match order {
            Order::Begin(fault) => Some(fault),
            Order::Recover => None,
        };
        cx.tell(self.fault_event(cx, fault, Phase::Ordered, Some(origin)));
        // The agent hears several monitors, and this one again after a restart: all must differ.
        cx.orders_given = cx.orders_given.wrapping_add(1);
        let mixed = (cx.settings.monitor.0 ^ cx.now.as_micros() as u32).wrapping_mul(0x9e37_79b9);
        let id = OrderId(mixed.wrapping_add(cx.orders_given));
        cx.outputs.extend(
            self.peer
                .map(|peer| Output::Request(peer, Request::Order(id, order))),
        );
    }

    fn unlearn(&mut self, cx: &mut Context) {
        self.draw(cx);
        self.rebuild_bank(cx, &[]);
        (self.sched, self.gaps, self.round_trips) = Default::default();
        (self.sched_ms, self.counts.recent, self.downs) = Default::default();
        if let Some(peer) = self
            .peer
            .filter(|_| self.interval != self.configured_interval)
        {
            cx.outputs.push(Output::Request(peer, Request::Pace(1)));
        }
    }

    fn change_detectors(&mut self, cx: &Context, learnt: &[(String, f64)]) {
        self.rebuild_bank(cx, learnt);
        self.mistakes = Default::default();
        self.acquit(u32::MAX);
        if let Some(chart) = &mut self.chart {
            **chart = Chart::starting(cx.now);
        }
    }
}
