//! Gives orders to nodes: whom they hit, and whether to ask first.

use qualm_common::model::fault::{Fault, FaultKind};
use qualm_common::model::id::{Name, NodeKind};
use qualm_common::model::input::{Command, RealRequest};
use qualm_common::model::real::Reach;

use crate::base::observed::Mode;
use crate::run::real;
use crate::ui::tui::state::{App, Dialog, Effect, Key, PendingOrder, View};

impl App {
    /// The marked nodes, or else the selected one if it is still to be seen.
    pub fn targets(&self) -> Vec<Name> {
        if !self.nodes.marked.is_empty() {
            return self.nodes.marked.iter().cloned().collect();
        }
        let selected = self.selected();
        let shown = selected.filter(|n| self.view == View::Groups || self.nodes.filter.admits(n));
        Vec::from_iter(shown.map(|node| node.name.clone()))
    }

    pub fn takes_orders(&self) -> bool {
        self.mode != Mode::Replay && !self.in_past && self.read_only.is_none()
    }

    /// Whether the keys would hit only nodes that have no agent.
    pub fn aims_at_no_agent(&self) -> bool {
        let is_target = |name: &Name| {
            self.status
                .node(name)
                .is_some_and(|it| it.kind == NodeKind::Target)
        };
        let aimed = self.targets();
        !aimed.is_empty() && aimed.iter().all(is_target)
    }

    /// Whether orders can be given. If not, the reason is shown.
    pub(super) fn may_order(&mut self) -> bool {
        if self.in_past {
            self.refuse("this is the past: L returns to the present");
        } else if let Some(why) = self.read_only.clone() {
            self.refuse(why);
        } else if !self.takes_orders() {
            self.refuse("a recording cannot be changed");
        }
        self.takes_orders()
    }

    /// Returns None, and shows the reason, if there is nobody to give an order to.
    pub(super) fn order_targets(&mut self) -> Option<Vec<Name>> {
        let targets = self.may_order().then(|| self.targets())?;
        if targets.is_empty() {
            self.refuse("no node is selected");
        }
        Some(targets).filter(|targets| !targets.is_empty())
    }

    fn plan(&mut self, action: &str, command: impl Fn(Name) -> Command) -> Option<PendingOrder> {
        let nodes = self.order_targets()?;
        Some(PendingOrder {
            action: action.to_owned(),
            commands: nodes.iter().cloned().map(command).collect(),
            nodes,
            fault: None,
            risk: None,
            is_asked_again: false,
        })
    }

    fn propose(&mut self, plan: PendingOrder, ask: bool) {
        if ask {
            self.dialog = Some(Dialog::Confirm(plan));
        } else {
            self.order(plan.commands);
        }
    }

    pub(super) fn order(&mut self, commands: Vec<Command>) {
        // Whoever gives an order wants to see what it does.
        self.frozen = false;
        self.effects.push(Effect::Order(commands));
    }

    pub(super) fn inject(&mut self, kind: FaultKind) {
        if self.aims_at_no_agent() {
            return self.refuse("a target has no agent, and so takes no faults");
        }
        let length = self.sizes.length;
        let fault = Fault { kind, length };
        let Some(mut plan) = self.plan(&fault.to_string(), |node| Command::Inject { node, fault })
        else {
            return;
        };
        plan.fault = Some((kind, self.reach));
        if self.reach.is_real() {
            let request = RealRequest {
                nodes: plan.nodes.clone(),
                fault,
                to: Vec::new(),
                force: false,
            };
            if let Err(why) = real::orders(&self.status, &request) {
                return self.refuse(why);
            }
            plan.risk = real::risk(&self.status, &plan.nodes);
            plan.commands = vec![Command::InjectReal(request)];
        }
        self.propose(plan, self.is_on_a_cluster());
    }

    pub fn is_on_a_cluster(&self) -> bool {
        matches!(self.mode, Mode::Watch | Mode::Attach)
    }

    pub(super) fn switch_reach(&mut self) {
        if !self.is_on_a_cluster() {
            return self
                .say("here crash, pause and partition are real, and the others heartbeats only");
        }
        let (reach, meaning) = match self.reach {
            Reach::Heartbeats => (
                Reach::Real,
                "they kill and stop services, and hold and drop packets",
            ),
            Reach::Real => (Reach::Heartbeats, "applications feel nothing"),
        };
        self.reach = reach;
        self.say(format!("faults are now {reach}: {meaning}"));
    }

    /// A fault that puts a group at risk takes a second key, which is not the first one again.
    pub(super) fn confirm(&mut self, mut plan: PendingOrder, key: Key) {
        match (key, plan.is_asked_again) {
            (Key::Char('y' | 'Y') | Key::Enter, false) if plan.risk.is_some() => {
                plan.is_asked_again = true;
                self.propose(plan, true);
            }
            (Key::Char('y' | 'Y') | Key::Enter, false) => self.order(plan.commands),
            (Key::Char('F'), true) => {
                if let [Command::InjectReal(request)] = &mut plan.commands[..] {
                    request.force = true;
                }
                self.order(plan.commands);
            }
            _ => self.say("cancelled"),
        }
    }

    /// This never asks first, since ending a fault can only help and may be urgent.
    pub(super) fn recover(&mut self) {
        if let Some(plan) = self.plan("recover", |node| Command::Recover { node: Some(node) }) {
            self.propose(plan, false);
        }
    }

    pub(super) fn recover_all(&mut self) {
        if self.may_order() {
            self.order(vec![Command::Recover { node: None }]);
        }
    }

    pub(super) fn reset(&mut self) {
        if let Some(plan) = self.plan("reset what was learnt", |node| Command::Reset { node }) {
            let is_many = plan.nodes.len() > 1;
            self.propose(plan, is_many);
        }
    }

    pub(super) fn forget(&mut self) {
        if let Some(plan) = self.plan("forget", |node| Command::Forget { node }) {
            self.propose(plan, true);
        }
    }
}
