//! Builds the views. Levels are worked out only here, when someone looks.

use super::context::Context;
use super::deadlines::SWEEP;
use super::detectors::Opinion;
use super::fleet::Fleet;
use super::node::Node;
use crate::model::id::Name;
use crate::model::view::{
    Depth, DetectorStatus, FaultMark, FaultScore, FleetDetail, MonitorStatus, NodeDetail,
    NodeStatus, Review, Status,
};
use crate::time::Span;

/// The fleet's histograms are merged from an even sample of this size, so that looking never stalls the engine.
const FLEET_SAMPLE: usize = 500;

pub fn status(fleet: &Fleet, depth: Depth) -> Status {
    let Fleet { cx, out, .. } = fleet;
    let timeout_of = |detector: Option<usize>, id| {
        let opinion = fleet
            .node(id)
            .and_then(|node| node.opinions().nth(detector.unwrap_or(0)));
        opinion.map_or(Span::ZERO, |opinion| opinion.detection_time(cx))
    };
    let mut nodes = Vec::with_capacity(fleet.len());
    nodes.extend(fleet.by_name().map(|node| node_status(node, cx, depth)));
    Status {
        time: cx.wall_time(),
        t_ms: cx.now.as_millis_f64(),
        nodes,
        groups: out.groups.status(cx.now, timeout_of),
        monitor: MonitorStatus {
            id: cx.settings.monitor,
            detectors: cx.detectors.specs.clone(),
            dropped: cx.guard.dropped,
            stalls: cx.guard.stalls,
            probes: out.probes.sent,
            holding: cx.guard.is_holding(cx.now),
            blind: cx.guard.is_blind(),
            ..MonitorStatus::default()
        },
        ..Status::default()
    }
}

pub fn detail(fleet: &Fleet, name: &Name, window: Span) -> Option<NodeDetail> {
    let (cx, node) = (&fleet.cx, fleet.named(name)?);
    let (start_ms, recent) = ((cx.now - window).as_millis_f64(), &node.analytics.recent);
    let open = node.faults().open_cards().map(|(card, _)| card);
    let cards = fleet.out.scorecards.iter().chain(open);
    let in_window = |card: &&FaultScore| {
        card.node == *name && card.ended_ms.is_none_or(|ended| ended >= start_ms)
    };
    let mark = |card: &FaultScore| FaultMark {
        kind: card.fault.kind,
        began_ms: card.began_ms,
        ended_ms: card.ended_ms,
    };

    Some(NodeDetail {
        status: node_status(node, cx, Depth::Full),
        curves: node.analytics.curves(cx, node.liveness(), window),
        marks: cards.filter(in_window).map(mark).collect(),
        sched: recent.sched.clone(),
        gaps: recent.gaps.clone(),
        round_trips: recent.round_trips.clone(),
    })
}

pub fn fleet_detail(fleet: &Fleet) -> FleetDetail {
    let mut all = FleetDetail::default();
    for node in fleet
        .by_name()
        .step_by(fleet.len().div_ceil(FLEET_SAMPLE).max(1))
    {
        let recent = &node.analytics.recent;
        all.sched.merge(&recent.sched);
        all.gaps.merge(&recent.gaps);
        all.round_trips.merge(&recent.round_trips);
    }
    all
}

pub fn review(fleet: &Fleet) -> Review {
    let Fleet { cx, out, .. } = fleet;
    let mut tallies = out.tallies.clone();
    let mut faults = Vec::from(out.scorecards.clone());
    let mut incidents = Vec::from(out.incidents.clone());
    for node in fleet.by_name() {
        incidents.extend(node.unsettled_incidents(cx));
        for (card, silenced) in node.faults().open_cards() {
            faults.push(card.clone());
            if silenced {
                tallies.add_card(&cx.detectors.specs, card);
            }
        }
    }
    faults.sort_by(|a, b| a.began_ms.total_cmp(&b.began_ms));
    incidents.sort_by(|a, b| a.t_ms.total_cmp(&b.t_ms));
    let each = tallies.each.iter().zip(&cx.detectors.specs);
    Review {
        verdict: tallies
            .verdict
            .score(cx.detectors.specs[0].clone(), tallies.watched),
        scores: each
            .map(|(tally, spec)| tally.score(spec.clone(), tallies.watched))
            .collect(),
        faults,
        incidents,
    }
}

fn node_status(node: &Node, cx: &Context, depth: Depth) -> NodeStatus {
    let (now, liveness, analytics) = (cx.now, node.liveness(), &node.analytics);
    let (counts, waiting) = (&analytics.counts, liveness.waiting());
    let (state, lasted) = (liveness.state(), liveness.lasted(now));
    let timeout = liveness.verdict().detection_time(cx);
    let adaptive = cx
        .detectors
        .adaptive
        .and_then(|nfd| node.opinions().nth(nfd));
    let maintenance = node.maintained_until.since(now);
    let show = |opinion: Opinion<'_>| DetectorStatus {
        spec: cx.detectors.specs[opinion.index].clone(),
        level: opinion.level(cx, waiting),
        suspicion: opinion.suspicion(cx, waiting, now),
        suspected: opinion.suspects(),
        timeout_ms: opinion.detection_time(cx).as_millis_f64(),
        mistakes: counts.mistakes[opinion.index].into(),
    };
    NodeStatus {
        state,
        state_ms: lasted.as_millis_f64(),
        trouble: state.is_trouble()
            || (node.expected && state.is_away() && lasted > cx.settings.grace),
        beats: counts.beats,
        lost: counts.lost,
        duplicates: counts.duplicates,
        reordered: counts.reordered,
        restarts: counts.restarts,
        mistakes: counts.false_downs,
        loss: analytics.recent.loss(),
        interval_ms: liveness.interval().as_millis_f64(),
        silence_ms: liveness.silence(now).as_millis_f64(),
        timeout_ms: timeout.as_millis_f64(),
        suspicion: liveness.verdict().suspicion(cx, waiting, now),
        bound_ms: (liveness.longest_transit() + timeout + SWEEP).as_millis_f64(),
        threshold_ms: adaptive.map(|nfd| nfd.timeout().as_millis_f64()),
        rtt_ms: analytics.round_trip.map(Span::as_millis_f64),
        sched_ms: analytics.recent.sched_ms,
        detectors: match depth {
            Depth::Full => node.opinions().map(show).collect(),
            Depth::Brief => Vec::new(),
        },
        strip: analytics.strip(cx, liveness),
        addresses: liveness.addresses(cx),
        faults: node.faults().active(now),
        allows_faults: node.profile(cx).is_some_and(|it| it.allows_faults),
        expected: node.expected,
        flapping: analytics.recent.is_flapping(now),
        unfit: adaptive.is_some_and(Opinion::is_capped),
        maintenance_ms: (!maintenance.is_zero()).then(|| maintenance.as_millis_f64()),
        cause: analytics.incidents.last_cause,
        hint: liveness.hint(cx),
        lazy: analytics.lazy,
        labels: node.labels().clone(),
        ..NodeStatus::unseen(node.name.clone())
    }
}
