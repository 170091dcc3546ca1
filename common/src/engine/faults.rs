//! The faults injected into one node, which are the truth that detectors are scored against.

use std::collections::VecDeque;
use std::ops::Range;

use super::analytics::{Scorecard, Seen};
use super::context::Context;
use super::results::Results;
use crate::model::event::{Event, EventKind, Phase};
use crate::model::fault::{
    Fault, FaultKind, MAX_FAULT_LENGTH, Notice, Order, OrderId, RememberedFault,
};
use crate::model::id::{Name, NodeId};
use crate::model::input::Output;
use crate::model::view::{ActiveFault, FaultMark, FaultScore};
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
    /// The agent only acts it out, on its own datagrams.
    is_faked: bool,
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

/// The node that faults are on.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    pub id: NodeId,
    pub name: &'a Name,
    /// This is given for a service.
    pub host: Option<&'a Name>,
}

impl Subject<'_> {
    pub fn event(self, cx: &Context, kind: EventKind) -> Event {
        Event {
            node: Some(self.name.clone()),
            host: self.host.cloned(),
            ..cx.event(kind)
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

    /// The faults on this node that a chart which starts at `start_ms` should mark.
    pub fn marks(&self, out: &Results, node: &Name, start_ms: f64) -> Vec<FaultMark> {
        let cards = (out.scorecards.iter()).chain(self.open_cards().map(|(card, _)| card));
        let in_window = |card: &&FaultScore| {
            card.node == *node && card.ended_ms.is_none_or(|ended| ended >= start_ms)
        };
        let mark = |card: &FaultScore| FaultMark {
            kind: card.fault.kind,
            began_ms: card.began_ms,
            ended_ms: card.ended_ms,
        };
        cards.filter(in_window).map(mark).collect()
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

    pub fn any_is_faked(&self) -> bool {
        self.open.iter().any(|it| it.is_faked && !it.is_over)
    }

    /// Takes a notice, unless it repeats an earlier one. Gives true if a fault began.
    ///
    /// `origin` is given when the driver itself did this to the node.
    pub fn hear(
        &mut self,
        cx: &Context,
        out: &mut Results,
        node: Subject<'_>,
        notice: &Notice,
        origin: Option<&str>,
    ) -> bool {
        let Notice {
            id,
            order,
            obeyed,
            age,
        } = *notice;
        if self.notices.contains(&id) {
            return false;
        }
        self.notices.truncate(NOTICES_KEPT - 1);
        self.notices.push_front(id);
        out.outputs.push(Output::Acknowledged { id, obeyed });
        let Order::Begin(fault) = order else {
            self.end(cx, out, node, origin, |_, _| obeyed);
            return false;
        };
        if !obeyed {
            out.emit(fault_event(cx, node, Some(fault), Phase::Refused, origin));
        } else if fault.kind.check().is_ok() {
            let is_replaced = |kind: FaultKind| kind.name() == fault.kind.name();
            // The agent's own word takes the place of what was recalled.
            (self.open).retain(|it| !(it.is_recalled && is_replaced(it.fault().kind)));
            self.end(cx, out, node, origin, |kind, _| is_replaced(kind));
            out.emit(fault_event(cx, node, Some(fault), Phase::Began, origin));
            // An agent caps what it does to itself, but a driver may keep a host dead for days.
            let length = origin.map_or(fault.length.min(MAX_FAULT_LENGTH), |_| fault.length);
            // It may have begun before this run did.
            let time = cx.now - age..cx.now + (length - age);
            self.begin(cx, out, node, fault, time).is_faked = origin.is_none();
            return true;
        }
        false
    }

    fn begin(
        &mut self,
        cx: &Context,
        out: &mut Results,
        node: Subject<'_>,
        fault: Fault,
        time: Range<Moment>,
    ) -> &mut Injected {
        let is_felt =
            !matches!(fault.kind, FaultKind::Partition(Some(m)) if m != cx.settings.monitor);
        let tipped = match is_felt && fault.kind.silences() {
            true => out.groups.set_failed(cx.now, node.id, true),
            false => Vec::new(),
        };
        // No detector runs on a service, so none can miss its faults.
        let detectors = node.host.map_or(&cx.detectors.specs[..], |_| &[]);
        self.open.push_mut(Injected {
            ends: time.end,
            is_over: false,
            is_felt,
            is_recalled: false,
            is_faked: false,
            card: Scorecard::new(detectors, node.name.clone(), fault, time.start, &tipped),
        })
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
        node: Subject<'_>,
        faults: &[RememberedFault],
    ) {
        let faults = faults
            .iter()
            .filter(|it| !it.left.is_zero() && it.fault.kind.check().is_ok());
        for &RememberedFault { fault, left } in faults.take(FaultKind::NAMES.len()) {
            let time = cx.now..cx.now + left.min(MAX_FAULT_LENGTH);
            self.begin(cx, out, node, fault, time).is_recalled = true;
        }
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
        node: Subject<'_>,
        origin: Option<&str>,
        chosen: impl Fn(FaultKind, Moment) -> bool,
    ) {
        let was_silenced = self.silence_the_node();
        for it in &mut self.open {
            if !it.is_over && chosen(it.fault().kind, it.ends) {
                (it.is_over, it.ends) = (true, cx.now);
                it.card.score.ended_ms = Some(cx.now.as_millis_f64());
                out.emit(fault_event(
                    cx,
                    node,
                    Some(it.fault()),
                    Phase::Ended,
                    origin,
                ));
            }
        }
        if was_silenced && !self.silence_the_node() {
            out.groups.set_failed(cx.now, node.id, false);
        }
    }

    /// Files the scorecards that have waited for recoveries until `up_to`.
    pub fn close_cards(&mut self, cx: &Context, out: &mut Results, up_to: Moment) {
        self.close_if(cx, out, |fault, _| fault.closes() <= up_to);
    }

    /// Brings the scorecards up to date with who suspects the node, and files those that are complete.
    pub fn score(&mut self, cx: &Context, out: &mut Results, seen: Seen) {
        self.close_if(cx, out, |it, out| {
            let ended = it.is_over.then_some(it.ends);
            it.card.update(cx.now, ended, seen, &out.groups)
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
    node: Subject<'_>,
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
        detail: Some(detail),
        ..node.event(cx, EventKind::Fault)
    }
}
