//! Builds the views. Levels are worked out only here, when someone looks.

use super::context::Context;
use super::node::Node;
use super::{Engine, SWEEP};
use crate::model::event::State;
use crate::model::id::Name;
use crate::model::input::Vote;
use crate::model::view::{
    Depth, DetectorStatus, FaultMark, FaultScore, FleetDetail, MonitorStatus, NodeDetail,
    NodeStatus, Review, Status,
};
use crate::time::Span;

impl Engine {
    pub fn status(&self, depth: Depth) -> Status {
        let cx = &self.cx;
        let timeout_of = |group: usize, id| {
            let detector = cx.panel.of_group[group].unwrap_or(0);
            self.node(id)
                .map_or(Span::ZERO, |node| node.timeout(cx, detector))
        };
        let mut nodes = Vec::with_capacity(self.by_name.len());
        nodes.extend(self.nodes_by_name().map(|node| node.status(cx, depth)));
        Status {
            time: cx.wall_time(),
            t_ms: cx.now.as_millis_f64(),
            nodes,
            groups: cx.groups.status(cx.now, timeout_of),
            monitor: MonitorStatus {
                id: cx.settings.monitor,
                detectors: cx.panel.specs.clone(),
                received: cx.received,
                dropped: cx.guard.dropped,
                rejected: self.refusals.total(),
                stalls: cx.guard.stalls,
                probes: cx.probes_sent,
                holding: cx.guard.is_holding(cx.now),
                blind: cx.guard.is_blind(),
                warnings: self.refusals.warnings(cx),
                ..MonitorStatus::default()
            },
            ..Status::default()
        }
    }

    pub fn detail(&self, name: &Name, window: Span) -> Option<NodeDetail> {
        let (cx, node) = (&self.cx, self.named(name)?);
        let start_ms = (cx.now - window).as_millis_f64();
        let cards = cx
            .scorecards
            .iter()
            .chain(node.faults.open_cards().map(|(card, _)| card));
        let in_window = |card: &&FaultScore| {
            card.node == *name && card.ended_ms.is_none_or(|ended| ended >= start_ms)
        };
        let mark = |card: &FaultScore| FaultMark {
            kind: card.fault.kind,
            began_ms: card.began_ms,
            ended_ms: card.ended_ms,
        };
        Some(NodeDetail {
            status: node.status(cx, Depth::Full),
            curves: node.curves(cx, window),
            marks: cards.filter(in_window).map(mark).collect(),
            sched: node.sched.clone(),
            gaps: node.gaps.clone(),
            round_trips: node.round_trips.clone(),
        })
    }

    /// Of a fleet over 500 it merges an even sample, so that looking never stalls the engine.
    pub fn fleet(&self) -> FleetDetail {
        let mut fleet = FleetDetail::default();
        for node in self
            .nodes_by_name()
            .step_by(self.by_name.len().div_ceil(500).max(1))
        {
            fleet.sched.merge(&node.sched);
            fleet.gaps.merge(&node.gaps);
            fleet.round_trips.merge(&node.round_trips);
        }
        fleet
    }

    pub fn review(&self) -> Review {
        let cx = &self.cx;
        let mut tallies = cx.tallies.clone();
        let mut faults = Vec::from(cx.scorecards.clone());
        let mut incidents = Vec::from(cx.incidents.clone());
        for node in self.nodes_by_name() {
            incidents.extend(node.unsettled_incidents(cx));
            for (card, silenced) in node.faults.open_cards() {
                faults.push(card.clone());
                if silenced {
                    tallies.add_card(&cx.panel.specs, card);
                }
            }
        }
        faults.sort_by(|a, b| a.began_ms.total_cmp(&b.began_ms));
        incidents.sort_by(|a, b| a.t_ms.total_cmp(&b.t_ms));
        let each = tallies.each.iter().zip(&cx.panel.specs);
        Review {
            verdict: tallies
                .verdict
                .score(cx.panel.specs[0].clone(), tallies.watched),
            scores: each
                .map(|(tally, spec)| tally.score(spec.clone(), tallies.watched))
                .collect(),
            faults,
            incidents,
        }
    }

    pub fn votes(&self) -> Vec<Vote> {
        self.nodes_by_name()
            .map(|node| node.vote(&self.cx))
            .collect()
    }
}

impl Node {
    fn status(&self, cx: &Context, depth: Depth) -> NodeStatus {
        let (now, counts) = (cx.now, &self.counts);
        let timeout = self.timeout(cx, 0);
        let mut strip = self.strip;
        if self.awaited {
            strip.record(self.heard, now, timeout);
        }
        let is_absent = self.expected && matches!(self.state, State::Unseen | State::Left);
        let one_way_trip = self.probing.round_trip.unwrap_or_default() / 2;
        let session = self.peer.and_then(|peer| cx.session(peer));
        let maintenance = self.maintained_until.since(now);
        let shown = if depth == Depth::Full {
            cx.panel.indices()
        } else {
            0..0
        };
        NodeStatus {
            state: self.state,
            state_ms: now.since(self.since).as_millis_f64(),
            trouble: self.state.is_trouble()
                || (is_absent && now.since(self.since) > cx.settings.grace),
            beats: counts.beats,
            lost: counts.lost,
            duplicates: counts.duplicates,
            reordered: counts.reordered,
            restarts: counts.restarts,
            mistakes: counts.false_downs,
            loss: f64::from(counts.recent.0 / (counts.recent.0 + counts.recent.1).max(1.0)),
            interval_ms: self.interval.as_millis_f64(),
            silence_ms: (now.since(self.heard) + self.earlier_silence).as_millis_f64(),
            timeout_ms: timeout.as_millis_f64(),
            suspicion: self.bank.suspicion(0, self.silence_for(cx, 0, now)),
            bound_ms: (one_way_trip + timeout + SWEEP).as_millis_f64(),
            threshold_ms: cx
                .panel
                .adaptive
                .map(|nfd| self.bank.timeout(nfd).as_millis_f64()),
            rtt_ms: self.probing.round_trip.map(Span::as_millis_f64),
            sched_ms: self.sched_ms,
            detectors: shown.map(|detector| self.opinion(cx, detector)).collect(),
            strip: strip.cells(now),
            addresses: self.addresses(cx),
            faults: self.faults.active(now),
            allows_faults: session.is_some_and(|session| session.profile.allows_faults),
            expected: self.expected,
            flapping: self.is_flapping(now),
            unfit: cx
                .panel
                .adaptive
                .is_some_and(|nfd| self.bank.is_capped(nfd)),
            maintenance_ms: (!maintenance.is_zero()).then(|| maintenance.as_millis_f64()),
            cause: self.incidents.last_cause,
            hint: self.hint(cx),
            lazy: self.lazy,
            labels: self.labels.clone(),
            ..NodeStatus::unseen(self.name.clone())
        }
    }

    fn opinion(&self, cx: &Context, detector: usize) -> DetectorStatus {
        let silence = self.silence_for(cx, detector, cx.now);
        DetectorStatus {
            spec: cx.panel.specs[detector].clone(),
            level: self.bank.level(detector, silence),
            suspicion: self.bank.suspicion(detector, silence),
            suspected: self.suspects(detector),
            timeout_ms: self.timeout(cx, detector).as_millis_f64(),
            mistakes: self.mistakes[detector].into(),
        }
    }
}
