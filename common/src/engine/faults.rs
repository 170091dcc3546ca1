//! The faults injected into one node, which are the truth that detectors are scored against.

use std::collections::VecDeque;

use super::analytics::Scorecard;
use super::context::Context;
use super::liveness::Liveness;
use super::results::Results;
use crate::model::event::{Event, EventKind, Phase};
use crate::model::fault::{Fault, FaultKind, MAX_FAULT_LENGTH, OrderId, RememberedFault};
use crate::model::id::{Name, NodeId};
use crate::model::view::{ActiveFault, FaultScore};
use crate::time::{Moment, Span};

/// Agents repeat their notices, so this many are remembered.
const NOTICES_KEPT: usize = 32;
/// A scorecard waits this long for recoveries. Another fault may be what holds them up.
const CARD_STAYS_OPEN: Span = Span::from_secs(60);

#[derive(Clone)]
struct Injected {
    /// When it is due to end, or did.
    ends: Moment,
    is_over: bool,
    /// False for a partition toward another monitor.
    is_felt: bool,
    /// An earlier run of the monitor knew of it, and the agent has yet to tell of it in this one.
    is_recalled: bool,
    card: Scorecard,
}

impl Injected {
    fn fault(&self) -> Fault {
        self.card.score.fault
    }

    fn silences(&self) -> bool {
        self.is_felt && self.fault().kind.silences()
    }

    fn closes(&self) -> Moment {
        if self.is_over {
            self.ends + CARD_STAYS_OPEN
        } else {
            self.ends
        }
    }
}

#[derive(Clone, Default)]
pub struct Faults {
    /// Those at work, and those that are over but not yet recovered from.
    open: Vec<Injected>,
    notices: VecDeque<OrderId>,
}

impl Faults {
    /// Whether a fault was at work at any time since `start`.
    pub fn at_work_since(&self, start: Moment) -> bool {
        self.open
            .iter()
            .any(|fault| fault.is_felt && fault.ends >= start)
    }

    pub fn next_change(&self) -> Moment {
        self.open
            .iter()
            .map(Injected::closes)
            .min()
            .unwrap_or(Moment::NEVER)
    }

    pub fn active(&self, now: Moment) -> Vec<ActiveFault> {
        let active = self.open.iter().filter(|fault| !fault.is_over);
        let show = |injected: &Injected| ActiveFault {
            fault: injected.fault(),
            left_ms: injected.ends.since(now).as_millis_f64(),
        };
        active.map(show).collect()
    }

    /// Gives each open scorecard, and whether its fault really silenced the node.
    pub fn open_cards(&self) -> impl Iterator<Item = (&FaultScore, bool)> {
        self.open
            .iter()
            .map(|fault| (&fault.card.score, fault.silences()))
    }

    pub fn silence_the_node(&self) -> bool {
        self.open
            .iter()
            .any(|fault| !fault.is_over && fault.silences())
    }

    /// False for a notice that repeats one already taken.
    pub fn is_news(&mut self, id: OrderId) -> bool {
        let is_news = !self.notices.contains(&id);
        if is_news {
            self.notices.truncate(NOTICES_KEPT - 1);
            self.notices.push_front(id);
        }
        is_news
    }

    pub fn begin(
        &mut self,
        cx: &Context,
        out: &mut Results,
        (id, name): (NodeId, &Name),
        fault: Fault,
        began: Moment,
        ends: Moment,
    ) {
        let is_felt =
            !matches!(fault.kind, FaultKind::Partition(Some(m)) if m != cx.settings.monitor);
        let tipped = match is_felt && fault.kind.silences() {
            true => out.groups.set_failed(cx.now, id, true),
            false => Vec::new(),
        };
        let card = Scorecard::new(cx, name.clone(), fault, began, &tipped);
        self.open.push(Injected {
            ends,
            is_over: false,
            is_felt,
            is_recalled: false,
            card,
        });
    }

    pub fn remembered(&self, now: Moment) -> Vec<RememberedFault> {
        let active = self.open.iter().filter(|it| !it.is_over);
        let remember = |it: &Injected| RememberedFault {
            fault: it.fault(),
            left: it.ends.since(now),
        };
        active.map(remember).collect()
    }

    /// Takes up the faults of an earlier run, which stand until the agent says otherwise.
    pub fn recall(
        &mut self,
        cx: &Context,
        out: &mut Results,
        node: (NodeId, &Name),
        faults: &[RememberedFault],
    ) {
        let faults = faults
            .iter()
            .filter(|it| !it.left.is_zero() && it.fault.kind.check().is_ok());
        for &RememberedFault { fault, left } in faults.take(FaultKind::NAMES.len()) {
            self.begin(
                cx,
                out,
                node,
                fault,
                cx.now,
                cx.now + left.min(MAX_FAULT_LENGTH),
            );
        }
        self.open.iter_mut().for_each(|it| it.is_recalled = true);
    }

    /// The agent's own word takes the place of what was recalled.
    pub fn drop_recalled(&mut self, kind: FaultKind) {
        self.open
            .retain(|it| !(it.is_recalled && it.fault().kind.name() == kind.name()));
    }

    pub fn recalled_kinds(&self) -> Vec<FaultKind> {
        let recalled = self.open.iter().filter(|it| it.is_recalled && !it.is_over);
        recalled.map(|it| it.fault().kind).collect()
    }

    /// Ends the faults that are chosen by their kind and by when they are due to end.
    pub fn end(
        &mut self,
        cx: &Context,
        out: &mut Results,
        origin: Option<&str>,
        chosen: impl Fn(FaultKind, Moment) -> bool,
    ) {
        for it in &mut self.open {
            if !it.is_over && chosen(it.fault().kind, it.ends) {
                (it.is_over, it.ends) = (true, cx.now);
                it.card.score.ended_ms = Some(cx.now.as_millis_f64());
                let node = &it.card.score.node;
                out.emit(fault_event(
                    cx,
                    node,
                    Some(it.fault()),
                    Phase::Ended,
                    origin,
                ));
            }
        }
    }

    /// Files the scorecards that have waited for recoveries until `up_to`.
    pub fn close_cards(&mut self, cx: &Context, out: &mut Results, up_to: Moment) {
        self.close_if(cx, out, |fault, _| fault.closes() <= up_to);
    }

    /// Brings the scorecards up to date with who suspects the node, and files those that are complete.
    pub fn score(
        &mut self,
        cx: &Context,
        out: &mut Results,
        liveness: &Liveness,
        suspected_by: u32,
    ) {
        self.close_if(cx, out, |it, out| {
            let ended = it.is_over.then_some(it.ends);
            it.card
                .update(cx.now, ended, liveness, suspected_by, &out.groups)
        });
    }

    fn close_if(
        &mut self,
        cx: &Context,
        out: &mut Results,
        is_done: impl Fn(&mut Injected, &Results) -> bool,
    ) {
        self.open.retain_mut(|fault| {
            let is_done = is_done(fault, out);
            if is_done {
                if fault.silences() {
                    out.tallies.add_card(&cx.detectors.specs, &fault.card.score);
                }
                out.file_scorecard(fault.card.score.clone());
            }
            !is_done
        });
    }
}

/// No fault stands for a recovery.
pub fn fault_event(
    cx: &Context,
    node: &Name,
    fault: Option<Fault>,
    phase: Phase,
    origin: Option<&str>,
) -> Event {
    let what = fault.map_or("recovery".to_owned(), |fault| fault.to_string());
    let detail = match (phase, fault) {
        (Phase::Ordered, _) => format!("{what} ordered"),
        (Phase::Began, _) | (Phase::Ended, None) => what,
        (Phase::Ended, Some(fault)) => format!("{} ended", fault.kind),
        (Phase::Refused, _) => format!("{what} refused: the agent lacks --allow-faults"),
    };
    Event {
        fault,
        phase: Some(phase),
        origin: origin.map(str::to_owned),
        node: Some(node.clone()),
        ..cx.explained(EventKind::Fault, detail)
    }
}
