//! Injected faults on a node, each with a scorecard of who noticed it and how soon.

use std::collections::VecDeque;
use std::sync::Arc;

use super::context::Context;
use super::node::Node;
use crate::model::event::{Event, EventKind, Phase, State};
use crate::model::fault::{Fault, FaultKind, MAX_FAULT_LENGTH, Notice, Order, OrderId};
use crate::model::input::Output;
use crate::model::view::{ActiveFault, FaultScore, Reaction};
use crate::time::{Moment, Span};

/// Agents repeat a notice a few times, so this many are remembered.
const NOTICES_KEPT: usize = 32;
/// A card waits this long for recoveries. Another fault may be what holds them up.
const CARD_STAYS_OPEN: Span = Span::from_secs(60);

#[derive(Clone)]
struct Injected {
    began: Moment,
    /// When it is due to end, or did.
    ends: Moment,
    is_over: bool,
    /// False for a partition toward another monitor.
    is_felt: bool,
    card: FaultScore,
}

impl Injected {
    fn silences(&self) -> bool {
        self.is_felt && self.card.fault.kind.silences()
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
    pub fn touch(&self, start: Moment) -> bool {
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
            fault: injected.card.fault,
            left_ms: injected.ends.since(now).as_millis_f64(),
        };
        active.map(show).collect()
    }

    /// Each with whether it really silenced the node.
    pub fn open_cards(&self) -> impl Iterator<Item = (&FaultScore, bool)> {
        self.open
            .iter()
            .map(|fault| (&fault.card, fault.silences()))
    }

    pub fn silence_the_node(&self) -> bool {
        self.open
            .iter()
            .any(|fault| !fault.is_over && fault.silences())
    }

    fn close_if(&mut self, cx: &mut Context, is_done: impl Fn(&Injected) -> bool) {
        for done in self.open.extract_if(.., |fault| is_done(fault)) {
            if done.silences() {
                cx.tallies.add_card(&cx.panel.specs, &done.card);
            }
            cx.file_scorecard(done.card);
        }
    }
}

fn unnoticed(by: Arc<str>) -> Reaction {
    Reaction {
        by,
        noticed_ms: None,
        recovered_ms: None,
    }
}

impl Node {
    pub fn fault_event(
        &self,
        cx: &Context,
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
            ..self.event(cx, EventKind::Fault)
        }
    }

    pub fn note_fault(&mut self, cx: &mut Context, notice: &Notice, origin: Option<&str>) {
        let Notice {
            id,
            order,
            obeyed,
            age,
        } = *notice;
        if self.faults.notices.contains(&id) {
            return;
        }
        self.faults.notices.truncate(NOTICES_KEPT - 1);
        self.faults.notices.push_front(id);
        cx.outputs.push(Output::Acknowledged { id, obeyed });
        match order {
            Order::Begin(fault) if !obeyed => {
                cx.tell(self.fault_event(cx, Some(fault), Phase::Refused, origin));
            }
            Order::Begin(fault) if fault.kind.check().is_ok() => {
                self.begin_fault(cx, fault, cx.now - age, origin);
            }
            Order::Begin(_) => {}
            Order::Recover => self.end_faults(cx, origin, |_| true),
        }
    }

    fn begin_fault(&mut self, cx: &mut Context, fault: Fault, began: Moment, origin: Option<&str>) {
        self.end_faults(cx, origin, |kind| kind.name() == fault.kind.name());
        cx.tell(self.fault_event(cx, Some(fault), Phase::Began, origin));
        // An agent caps what it does to itself, but a driver may keep a host dead for days.
        let longest = origin.map_or(MAX_FAULT_LENGTH, |_| Span::MAX);
        let mut injected = Injected {
            began,
            ends: began + fault.length.min(longest),
            is_over: false,
            is_felt: !matches!(fault.kind, FaultKind::Partition(Some(m)) if m != cx.settings.monitor),
            card: FaultScore {
                node: self.name.clone(),
                fault,
                began_ms: began.as_millis_f64(),
                ended_ms: None,
                verdict: unnoticed("verdict".into()),
                detectors: cx.panel.specs.iter().cloned().map(unnoticed).collect(),
                groups: Vec::new(),
            },
        };
        if injected.silences() {
            let groups = &mut cx.groups;
            let mut tipped: Vec<_> = groups.groups_of(self.id).collect();
            tipped.retain(|&group| groups.truly_trusted(group));
            groups.set_failed(cx.now, self.id, true);
            tipped.retain(|&group| !groups.truly_trusted(group));
            let name = |group: usize| groups.specs()[group].name.as_str().into();
            injected.card.groups = tipped.into_iter().map(name).map(unnoticed).collect();
            self.excused_until = Moment::NEVER;
        }
        self.faults.open.push(injected);
    }

    pub fn end_faults(
        &mut self,
        cx: &mut Context,
        origin: Option<&str>,
        chosen: impl Fn(FaultKind) -> bool,
    ) {
        self.end_faults_if(cx, origin, |fault| chosen(fault.card.fault.kind));
    }

    fn end_faults_if(
        &mut self,
        cx: &mut Context,
        origin: Option<&str>,
        chosen: impl Fn(&Injected) -> bool,
    ) {
        let was_silenced = self.faults.silence_the_node();
        for index in 0..self.faults.open.len() {
            let fault = &mut self.faults.open[index];
            if !fault.is_over && chosen(fault) {
                (fault.is_over, fault.ends) = (true, cx.now);
                fault.card.ended_ms = Some(cx.now.as_millis_f64());
                let fault = Some(fault.card.fault);
                cx.tell(self.fault_event(cx, fault, Phase::Ended, origin));
            }
        }
        if was_silenced && !self.faults.silence_the_node() {
            self.excused_until = cx.now;
            cx.groups.set_failed(cx.now, self.id, false);
        }
    }

    pub fn expire_faults(&mut self, cx: &mut Context) {
        let now = cx.now;
        self.end_faults_if(cx, None, |fault| fault.ends <= now);
        self.faults.close_if(cx, |fault| fault.closes() <= now);
    }

    pub fn file_scorecards(&mut self, cx: &mut Context) {
        self.end_faults(cx, None, |_| true);
        self.faults.close_if(cx, |_| true);
    }

    /// Brings the open cards up to date with who suspects the node now.
    pub fn score_faults(&mut self, cx: &mut Context) {
        if self.faults.open.is_empty() {
            return;
        }
        let (now, heard) = (cx.now, self.heard);
        for Injected {
            began,
            ends,
            is_over,
            card,
            ..
        } in &mut self.faults.open
        {
            // A crashed agent needs a moment to start again, and its silence is still the fault's.
            let at_work = !*is_over || (heard < *ends && card.fault.kind.silences());
            let update = |reaction: &mut Reaction, suspects: bool| {
                if suspects && at_work {
                    reaction
                        .noticed_ms
                        .get_or_insert(now.since(*began).as_millis_f64());
                } else if !suspects && *is_over && reaction.noticed_ms.is_some() {
                    reaction
                        .recovered_ms
                        .get_or_insert(now.since(*ends).as_millis_f64());
                }
            };
            update(&mut card.verdict, self.state == State::Down);
            for (detector, reaction) in card.detectors.iter_mut().enumerate() {
                update(reaction, self.suspected_by & (1 << detector) != 0);
            }
            for reaction in &mut card.groups {
                let group = cx
                    .groups
                    .specs()
                    .iter()
                    .position(|spec| *spec.name == *reaction.by);
                update(
                    reaction,
                    group.is_some_and(|g| cx.groups.trusted(g) == Some(false)),
                );
            }
        }
        self.faults.close_if(
            cx,
            |Injected {
                 is_over,
                 ends,
                 card,
                 ..
             }| {
                let mut reactions = card
                    .detectors
                    .iter()
                    .chain(&card.groups)
                    .chain([&card.verdict]);
                let recovered =
                    reactions.all(|r| r.noticed_ms.is_some() == r.recovered_ms.is_some());
                *is_over && heard > *ends && recovered
            },
        );
    }
}
