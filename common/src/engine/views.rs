//! Builds the views. Levels are worked out only here, when someone looks.

use std::collections::BTreeMap;

use super::analytics::degraded::{Reading, standing_out};
use super::deadlines::SWEEP;
use super::detectors::Opinion;
use super::fleet::Fleet;
use super::node::Node;
use super::service::Service;
use crate::model::id::{Name, NodeKind};
use crate::model::view::{
    Depth, DetectorStatus, FleetDetail, LifelineStatus, MonitorStatus, NodeDetail, NodeStatus,
    Review, Status, Symptom, name_outages,
};
use crate::time::{Moment, Span};

/// The fleet's histograms are merged from an even sample of this size, so that looking never stalls the engine.
const FLEET_SAMPLE: usize = 500;
/// A node that keeps going down for a moment stays `degraded`, and one that has died does not.
const MARKS_OUTLAST_SILENCE: Span = Span::from_secs(10);

pub fn status(fleet: &Fleet, depth: Depth) -> Status {
    let Fleet { cx, out, .. } = fleet;
    let timeout_of = |detector: Option<usize>, id| {
        let opinion = fleet
            .host_of(id)
            .and_then(|node| node.opinions().nth(detector.unwrap_or(0)));
        opinion.map_or(Span::ZERO, |opinion| opinion.detection_time(cx))
    };
    let mut nodes = Vec::with_capacity(fleet.len());
    for node in fleet.by_name() {
        let host = node_status(fleet, node, depth);
        let services = Vec::from_iter(fleet.services_of(node.id).map(|it| it.status(cx, &host)));
        nodes.push(host);
        nodes.extend(services);
    }
    let has_services = fleet.services().next().is_some();
    let mut status = Status {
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
        topology: cx.settings.topology(),
        ..Status::default()
    };
    if has_services {
        status.nodes.sort_by(|a, b| a.name.cmp(&b.name));
        status.apply_hosts_to_services();
    }
    for symptom in Symptom::ALL {
        for name in standing_out_with(fleet, symptom) {
            if let Ok(index) = status.nodes.binary_search_by(|node| node.name.cmp(name)) {
                status.nodes[index].degraded.push(symptom);
            }
        }
    }
    out.paths.describe(&mut status);
    name_outages(&mut status);
    status
}

fn reading(node: &Node, now: Moment, symptom: Symptom) -> Option<Reading> {
    let (recent, liveness) = (&node.analytics.recent, node.liveness());
    match symptom {
        Symptom::Restarting => Some(recent.restarts.reading(now)),
        _ if liveness.silence(now) > MARKS_OUTLAST_SILENCE + liveness.interval() => None,
        Symptom::Loss => Some(recent.losses.reading()),
        Symptom::Stalling => Some(recent.stalls.reading()),
        Symptom::Slow => recent.slowness.reading(),
    }
}

fn is_marked(reading: Option<Reading>) -> bool {
    reading.is_some_and(|it| it.is_marked)
}

/// A host's peers are all the hosts, and a service's are those of its name.
fn standing_out_with(fleet: &Fleet, symptom: Symptom) -> Vec<&Name> {
    let now = fleet.cx.now;
    let hosts = || (fleet.by_name()).map(|it| (None, &it.name, reading(it, now, symptom)));
    let services =
        || (fleet.services()).map(|it| (Some(&it.own_name), &it.name, it.reading(now, symptom)));
    let all = || hosts().chain(services());
    if !all().any(|(_, _, reading)| is_marked(reading)) {
        return Vec::new();
    }
    let mut sets = BTreeMap::<_, (Vec<&Name>, Vec<Reading>)>::new();
    for (set, name, reading) in all() {
        (sets.entry(set).or_default()).extend(reading.map(|it| (name, it)));
    }
    let judged = (sets.into_values())
        .flat_map(|(names, readings)| names.into_iter().zip(standing_out(symptom, &readings)));
    judged.filter(|it| it.1).map(|(name, _)| name).collect()
}

pub fn detail(fleet: &Fleet, name: &Name, window: Span) -> Option<NodeDetail> {
    let (cx, id) = (&fleet.cx, fleet.id_of(name)?);
    let service = fleet.service(id);
    let node = fleet.host_of(id)?;
    let (start_ms, recent) = ((cx.now - window).as_millis_f64(), &node.analytics.recent);
    let own = |symptom| match service {
        Some(service) => service.reading(cx.now, symptom),
        None => reading(node, cx.now, symptom),
    };
    let marked = Symptom::ALL.into_iter().filter(|&it| is_marked(own(it)));
    let stands_out = |&it: &Symptom| standing_out_with(fleet, it).contains(&name);
    let degraded = Vec::from_iter(marked.filter(stands_out));
    let mut detail = NodeDetail {
        curves: node.analytics.curves(cx, node.liveness(), window),
        marks: node.faults().marks(&fleet.out, &node.name, start_ms),
        sched_reports: node.analytics.reports_after(start_ms),
        sched: recent.sched.clone(),
        gaps: recent.gaps.clone(),
        round_trips: recent.round_trips.clone(),
        mesh: fleet.out.paths.of_host(&node.name),
        ..NodeDetail::bare(node_status(fleet, node, Depth::Full))
    };
    let Some(service) = service else {
        detail.status.degraded = degraded;
        return Some(detail);
    };
    let own = NodeStatus {
        degraded,
        ..service.status(cx, &detail.status)
    };
    let mut both = Status {
        nodes: vec![detail.status, own],
        ..Status::default()
    };
    both.apply_hosts_to_services();
    Some(NodeDetail {
        status: both.nodes.pop()?,
        checks: service.check_times.clone(),
        ..detail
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
    let stride = fleet.services().count().div_ceil(FLEET_SAMPLE).max(1);
    for service in fleet.services().step_by(stride) {
        all.checks.merge(&service.check_times);
    }
    all
}

pub fn review(fleet: &Fleet) -> Review {
    let Fleet { cx, out, .. } = fleet;
    let mut tallies = out.tallies.clone();
    let mut faults = Vec::from(out.scorecards.clone());
    let mut incidents = Vec::from(out.incidents.clone());
    incidents.extend(fleet.by_name().flat_map(|it| it.unsettled_incidents(cx)));
    incidents.extend(fleet.services().filter_map(|it| it.open_incident(cx)));
    let of_hosts = fleet.by_name().map(Node::faults);
    for open in of_hosts.chain(fleet.services().map(Service::faults)) {
        for (card, silenced) in open.open_cards() {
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

fn node_status(fleet: &Fleet, node: &Node, depth: Depth) -> NodeStatus {
    let (cx, finding) = (&fleet.cx, node.liveness().finding());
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
        kind: match liveness.is_target() {
            true => NodeKind::Target,
            false => NodeKind::Host,
        },
        state,
        diagnosis: finding.diagnosis,
        detail: finding.detail,
        lifeline: (state.counts() && !liveness.is_target()).then_some(
            match liveness.has_lifeline() {
                true => LifelineStatus::Open,
                false => LifelineStatus::Missing,
            },
        ),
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
        real_faults: (node.session(cx)).and_then(|it| it.abilities().cloned().map(Box::new)),
        host_addresses: (node.session(cx)).map_or(Vec::new(), |it| it.host_addresses()),
        expected: node.expected,
        flapping: analytics.recent.downs.is_flapping(now),
        unfit: adaptive.is_some_and(Opinion::is_capped),
        maintenance_ms: (!maintenance.is_zero()).then(|| maintenance.as_millis_f64()),
        cause: analytics.incidents.last_cause,
        hint: (liveness.hint(cx)).or_else(|| fleet.why_unplaced(node.id).cloned()),
        lazy: analytics.lazy,
        labels: node.labels().clone(),
        ..NodeStatus::unseen(node.name.clone())
    }
}
