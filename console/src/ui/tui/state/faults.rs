//! Orders to nodes: whom they hit, how hard, and whether to ask first.

use qualm_common::groups::what_if;
use qualm_common::model::fault::{Fault, FaultKind, MAX_FAULT_LENGTH};
use qualm_common::model::id::Name;
use qualm_common::model::input::Command;
use qualm_common::model::view::{GroupStatus, Status};
use qualm_common::time::Span;

use super::{App, Dialog, Effect, View};
use crate::base::observed::Mode;

/// What the fault keys inject.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FaultSizes {
    pub delay: FaultKind,
    pub jitter: FaultKind,
    pub loss: FaultKind,
    pub length: Span,
}

impl Default for FaultSizes {
    fn default() -> Self {
        Self {
            delay: FaultKind::Delay(Span::from_millis(500)),
            jitter: FaultKind::Jitter(Span::from_millis(200)),
            loss: FaultKind::Loss(0.3),
            length: Span::from_secs(60),
        }
    }
}

impl FaultSizes {
    /// Reads any of `delay 1s`, `jitter 50ms`, `loss 10%` and `for 20s`.
    pub fn changed(mut self, text: &str) -> Result<Self, String> {
        let words = text.split([' ', ',', '=']);
        let mut words = words.filter(|word| !word.is_empty());
        while let Some(word) = words.next() {
            let value = words.next();
            match word.to_lowercase().as_str() {
                "delay" => self.delay = FaultKind::parse(word, value)?,
                "jitter" => self.jitter = FaultKind::parse(word, value)?,
                "loss" => self.loss = FaultKind::parse(word, value)?,
                "for" => self.length = length(value.ok_or("for needs a length, such as 20s")?)?,
                _ => return Err(format!("{word:?} is not delay, jitter, loss or for")),
            }
        }
        Ok(self)
    }
}

fn length(text: &str) -> Result<Span, String> {
    let length = text.parse::<Span>().map_err(|error| error.to_string())?;
    if length.is_zero() || length > MAX_FAULT_LENGTH {
        return Err(format!(
            "a fault lasts over 0s and at most {MAX_FAULT_LENGTH}"
        ));
    }
    Ok(length)
}

impl std::fmt::Display for FaultSizes {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (delay, jitter, loss) = (self.delay, self.jitter, self.loss);
        write!(f, "{delay}, {jitter}, {loss}, for {}", self.length)
    }
}

/// Orders that wait for a yes. Their nodes are fixed when the question is put.
pub struct Plan {
    /// Such as `crash for 1m`.
    pub action: String,
    /// Ascending.
    pub nodes: Vec<Name>,
    pub fault: Option<FaultKind>,
    /// Each group as it would be without those nodes.
    pub groups_after: Vec<GroupStatus>,
    pub(super) commands: Vec<Command>,
}

impl Plan {
    pub(super) fn foresee(&mut self, status: &Status) {
        if self.fault.is_some() {
            let is_hit = |name: &Name| self.nodes.binary_search(name).is_ok();
            let groups = status.groups.iter();
            self.groups_after = groups.map(|group| what_if(group, is_hit)).collect();
        }
    }
}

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
        self.mode != Mode::Replay && !self.in_past
    }

    /// Says why not, if not.
    pub(super) fn may_order(&mut self) -> bool {
        if self.in_past {
            self.refuse("this is the past: L returns to the present");
        } else if !self.takes_orders() {
            self.refuse("a recording cannot be changed");
        }
        self.takes_orders()
    }

    /// None, with the reason shown, if there is nobody to give an order to.
    pub(super) fn addressees(&mut self) -> Option<Vec<Name>> {
        let targets = self.may_order().then(|| self.targets())?;
        if targets.is_empty() {
            self.refuse("no node is selected");
        }
        Some(targets).filter(|targets| !targets.is_empty())
    }

    fn plan(&mut self, action: &str, command: impl Fn(Name) -> Command) -> Option<Plan> {
        let nodes = self.addressees()?;
        Some(Plan {
            action: action.to_owned(),
            commands: nodes.iter().cloned().map(command).collect(),
            nodes,
            fault: None,
            groups_after: Vec::new(),
        })
    }

    fn propose(&mut self, mut plan: Plan, ask: bool) {
        if ask {
            plan.foresee(&self.status);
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
        let length = self.sizes.length;
        let fault = Fault { kind, length };
        if let Some(plan) = self.plan(&fault.to_string(), |node| Command::Inject { node, fault }) {
            let is_real = matches!(self.mode, Mode::Watch | Mode::Attach);
            let fault = Some(kind);
            self.propose(Plan { fault, ..plan }, is_real);
        }
    }

    /// Never asks: ending a fault can only help, and may be urgent.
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
