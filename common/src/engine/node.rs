//! What the engine keeps of one node, and how a change of it is made known.

use super::chart::Chart;
use super::context::Context;
use super::faults::Faults;
use super::identity::{Rival, Unproven};
use super::incident::Incidents;
use super::probing::Probing;
use super::strip::Strip;
use crate::detector::Bank;
use crate::model::event::{Event, EventKind, State};
use crate::model::histogram::Histogram;
use crate::model::id::{Incarnation, Labels, Name, NodeId, PeerId};
use crate::model::input::{Output, Vote};
use crate::model::message::{Beat, Laziness};
use crate::model::settings::MAX_DETECTORS;
use crate::model::view::Percentiles;
use crate::time::{Moment, Span};

/// Stands in until a node's first beat tells its own.
const ASSUMED_INTERVAL: Span = Span::from_millis(100);

#[derive(Clone, Default)]
pub struct Counts {
    pub beats: u64,
    pub lost: u64,
    pub duplicates: u64,
    pub reordered: u64,
    pub restarts: u64,
    pub false_downs: u64,
    /// Lost and heard beats, both fading, for the recent share of loss.
    pub recent: (f32, f32),
}

#[derive(Clone)]
pub struct Node {
    pub id: NodeId,
    pub name: Name,
    pub labels: Labels,
    pub expected: bool,
    pub maintained_until: Moment,

    pub state: State,
    pub since: Moment,
    /// Bit i is set while detector i suspects it.
    pub suspected_by: u32,
    /// Whether beats are awaited. Not before the first one, nor after a goodbye.
    pub awaited: bool,
    /// When it last went down, newest first.
    pub downs: [Option<Moment>; 3],
    /// On the guard's waking clock: when its silence was first excused.
    pub held_since: Option<Moment>,
    /// Something changed that hubs and groups have not been told.
    pub changed: bool,

    pub peer: Option<PeerId>,
    pub incarnation: Option<Incarnation>,
    /// The one that the state is about: a new one counts only from its first beat.
    pub judged_incarnation: Option<Incarnation>,
    pub rival: Option<Rival>,
    pub unproven: Option<Unproven>,

    pub interval: Span,
    /// The interval that the agent was started with, before any change of pace.
    pub configured_interval: Span,
    /// The newest of this session.
    pub last_beat: Option<Beat>,
    pub heard: Moment,
    /// How long it had been silent when an earlier monitor remembered it.
    pub earlier_silence: Span,
    /// A gap or a round trip that starts before this is not learnt, and is no mistake.
    pub excused_until: Moment,
    pub bank: Bank,
    pub probing: Probing,

    pub counts: Counts,
    pub mistakes: [u32; MAX_DETECTORS],
    pub faults: Faults,
    pub incidents: Incidents,
    pub sched: Histogram,
    pub sched_ms: Percentiles,
    pub gaps: Histogram,
    pub round_trips: Histogram,
    pub lazy: Option<Laziness>,
    pub strip: Strip,
    pub chart: Option<Box<Chart>>,
}

impl Node {
    pub fn new(cx: &Context, id: NodeId, name: Name) -> Self {
        Self {
            id,
            name,
            labels: Labels::default(),
            expected: false,
            maintained_until: Moment::ZERO,
            state: State::Unseen,
            since: cx.now,
            suspected_by: 0,
            awaited: false,
            downs: [None; 3],
            held_since: None,
            changed: true,
            peer: None,
            incarnation: None,
            judged_incarnation: None,
            rival: None,
            unproven: None,
            interval: ASSUMED_INTERVAL,
            configured_interval: ASSUMED_INTERVAL,
            last_beat: None,
            heard: cx.now,
            earlier_silence: Span::ZERO,
            excused_until: Moment::ZERO,
            bank: Bank::new(&cx.settings.detectors, ASSUMED_INTERVAL),
            probing: Probing::default(),
            counts: Counts::default(),
            mistakes: [0; MAX_DETECTORS],
            faults: Faults::default(),
            incidents: Incidents::default(),
            sched: Histogram::default(),
            sched_ms: Percentiles::default(),
            gaps: Histogram::default(),
            round_trips: Histogram::default(),
            lazy: None,
            strip: Strip::default(),
            chart: None,
        }
    }

    pub fn suspects(&self, detector: usize) -> bool {
        self.suspected_by & (1 << detector) != 0
    }

    /// Clears the opinions of the detectors in `mask`.
    pub fn acquit(&mut self, mask: u32) {
        self.changed |= self.suspected_by & mask != 0;
        self.suspected_by &= !mask;
    }

    pub fn event(&self, cx: &Context, kind: EventKind) -> Event {
        Event {
            node: Some(self.name.clone()),
            ..cx.event(kind)
        }
    }

    pub fn enter(&mut self, cx: &mut Context, state: State) {
        self.enter_with(cx, state, |_| {});
    }

    pub fn enter_with(&mut self, cx: &mut Context, state: State, add: impl FnOnce(&mut Event)) {
        if state == self.state {
            return;
        }
        let mut event = self.event(cx, state.into());
        event.from = Some(self.state);
        event.injected = self.faults.touch(self.heard);
        if matches!(state, State::Suspect | State::Down) {
            event.silence_ms = Some(cx.now.since(self.heard).as_millis_f64());
        }
        add(&mut event);
        (self.state, self.since, self.changed) = (state, cx.now, true);
        cx.tell(event.clone());
        self.publish_with(cx, Some(event));
    }

    /// Tells hubs, groups and scorecards of any change.
    pub fn publish(&mut self, cx: &mut Context) {
        self.publish_with(cx, None);
    }

    fn publish_with(&mut self, cx: &mut Context, event: Option<Event>) {
        if std::mem::take(&mut self.changed) {
            cx.outputs.push(Output::Vote(Box::new(Vote {
                event,
                ..self.vote(cx)
            })));
            self.tell_groups(cx);
        }
        self.score_faults(cx);
    }

    pub fn tell_groups(&self, cx: &mut Context) {
        let of_group = &cx.panel.of_group;
        cx.groups
            .set(cx.now, self.id, |group| self.state_by(of_group[group]));
    }

    /// The state that it would be in if this detector gave the verdict.
    fn state_by(&self, detector: Option<usize>) -> State {
        match detector {
            Some(detector) if self.state.counts() || self.state == State::Down => {
                if self.suspects(detector) {
                    State::Down
                } else {
                    State::Up
                }
            }
            _ => self.state,
        }
    }

    pub fn vote(&self, cx: &Context) -> Vote {
        let session = self.peer.and_then(|peer| cx.session(peer));
        let age_when_heard = self.last_beat.map(|beat| beat.sent.since(Moment::ZERO));
        Vote {
            node: self.name.clone(),
            state: Some(self.state),
            labels: self.labels.clone(),
            incarnation: self.judged_incarnation.or(self.incarnation),
            age: age_when_heard.unwrap_or(self.earlier_silence) + cx.now.since(self.heard),
            monitors: session
                .map(|s| s.profile.monitors.clone())
                .unwrap_or_default(),
            suspected_by: self.suspected_by,
            event: None,
        }
    }

    /// What each detector has learnt for good, by its spec.
    pub fn learnt(&self, cx: &Context) -> Vec<(String, f64)> {
        let grown = |i: usize| Some((cx.panel.specs[i].to_string(), self.bank.grown(i)?));
        cx.panel.indices().filter_map(grown).collect()
    }

    /// Starts its detectors afresh, but for `learnt`.
    pub fn rebuild_bank(&mut self, cx: &Context, learnt: &[(String, f64)]) {
        self.bank = Bank::new(&cx.settings.detectors, self.interval);
        for (spec, grown) in learnt {
            if let Some(index) = cx.panel.specs.iter().position(|known| **known == **spec) {
                self.bank.set_grown(index, *grown);
            }
        }
    }
}
