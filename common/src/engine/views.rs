//! Builds the views. Levels are worked out only here, when someone looks.

use super::analytics::degraded::{MARKS_OUTLAST_SILENCE, Reading, Test, standing_out};
use super::deadlines::SWEEP;
use super::detectors::Opinion;
use super::fleet::Fleet;
use super::node::Node;
use super::service::Service;
use crate::model::cause::Incident;
use crate::model::event::State;
use crate::model::id::Name;
use crate::model::trouble::is_trouble;
use crate::model::view::{
    Depth, DetectorStatus, DownMark, FleetDetail, LifelineStatus, NodeDetail, NodeStatus, Review,
    Status,
};
use crate::time::{Moment, Span};

/// The fleet's histograms are merged from an even sample of this size, so that looking never stalls the engine.
const FLEET_SAMPLE: usize = 500;

pub fn reading(node: &Node, now: Moment, test: Test) -> Option<Reading> {
    let (recent, liveness) = (&node.analytics.recent, node.liveness());
    let (silence, interval) = (liveness.silence(now), liveness.interval());
    match test {
        Test::Restarting => Some(recent.restarts.reading(now)),
        Test::HeavyLoss => recent.losses.figures().heavy.reading(silence, interval),
        Test::Flaky => recent.bad_answers.reading(silence, interval),
        _ if silence > MARKS_OUTLAST_SILENCE + interval => None,
        Test::Loss => Some(recent.losses.figures().bursts.reading()),
        Test::Stalling => Some(recent.stalls.reading()),
        Test::Slow => recent.slowness.reading(),
    }
}

pub fn is_marked(reading: Option<Reading>) -> bool {
    reading.is_some_and(|it| it.is_marked)
}

/// Whether a node that is marked stands out among all the hosts, or the services of its name.
fn stands_out(fleet: &Fleet, own: Reading, service: Option<&Service>, test: Test) -> bool {
    let now = fleet.cx.now;
    let peers = match service {
        None => fleet
            .by_name()
            .filter_map(|it| reading(it, now, test))
            .collect::<Vec<_>>(),
        Some(service) => {
            let alike = fleet
                .services()
                .filter(|it| it.own_name == service.own_name);
            alike
                .filter_map(|it| it.reading(now, test))
                .collect::<Vec<_>>()
        }
    };
    standing_out(test, &peers)(&own)
}

pub fn detail(fleet: &Fleet, name: &Name, window: Span) -> Option<NodeDetail> {
    let (cx, id) = (&fleet.cx, fleet.id_of(name)?);
    let service = fleet.service(id);
    let node = fleet.host_of(id)?;
    let (start_ms, recent) = ((cx.now - window).as_millis_f64(), &node.analytics.recent);
    let own = |test| match service {
        Some(service) => service.reading(cx.now, test),
        None => reading(node, cx.now, test),
    };
    let finds = |&test: &Test| {
        own(test).is_some_and(|own| own.is_marked && stands_out(fleet, own, service, test))
    };
    let found = Test::ALL.into_iter().filter(finds);
    let mut degraded: Vec<_> = found.map(Test::symptom).collect();
    degraded.dedup();
    let mut detail = NodeDetail {
        curves: node.analytics.curves(cx, node.liveness(), window),
        marks: node.faults().marks(&fleet.out, &node.name, start_ms),
        downs: ended_downs(fleet, node, name, start_ms),
        sched_reports: node.analytics.reports_after(start_ms),
        sched: recent.sched.histogram(),
        gaps: recent.gaps.histogram(),
        round_trips: recent.round_trips.clone(),
        mesh: fleet.out.paths.of_host(&node.name),
        ..NodeDetail::bare(node_status(fleet, node, Depth::Full))
    };
    let Some(service) = service else {
        detail.status.degraded = degraded;
        return Some(detail);
    };
    let own_marks = service.faults().marks(&fleet.out, name, start_ms);
    detail.marks.extend(own_marks);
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
        checks: service.check_times.histogram(),
        ..detail
    })
}

/// The `down` verdicts on the node `name` and on its host that ended after `start_ms`.
fn ended_downs(fleet: &Fleet, host: &Node, name: &Name, start_ms: f64) -> Vec<DownMark> {
    let unsettled = host.unsettled_incidents(&fleet.cx);
    // An incident that goes on lasts until now, give or take rounding.
    let past = start_ms..fleet.cx.now.as_millis_f64() - 1e-4;
    let is_shown = |incident: &&Incident| {
        incident.down
            && past.contains(&incident.ended_ms())
            && (incident.concerns(name) || incident.concerns(&host.name))
    };
    let mark = |incident: &Incident| DownMark {
        heard_ms: incident.heard_ms,
        began_ms: incident.t_ms,
        ended_ms: incident.ended_ms(),
        is_of_a_service: incident.host.is_some(),
        finding: incident.finding.clone(),
    };
    let incidents = fleet.out.incidents.iter().chain(&unsettled);
    incidents.filter(is_shown).map(mark).collect()
}

pub fn fleet_detail(fleet: &Fleet) -> FleetDetail {
    let mut all = FleetDetail::default();
    for node in fleet
        .by_name()
        .step_by(fleet.len().div_ceil(FLEET_SAMPLE).max(1))
    {
        let recent = &node.analytics.recent;
        all.sched.merge(&recent.sched.histogram());
        all.gaps.merge(&recent.gaps.histogram());
        all.round_trips.merge(&recent.round_trips);
    }
    let stride = fleet.services().count().div_ceil(FLEET_SAMPLE).max(1);
    for service in fleet.services().step_by(stride) {
        all.checks.merge(&service.check_times.histogram());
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
    let each = tallies.each.iter().zip(&cx.detectors.specs).enumerate();
    let watched = |index: usize| match cx.detectors.sampled >> index & 1 {
        0 => tallies.watched,
        _ => tallies.watched_in_sample,
    };
    Review {
        verdict: tallies
            .verdict
            .score(cx.detectors.specs[0].clone(), tallies.watched),
        scores: each
            .map(|(index, (tally, spec))| tally.score(spec.clone(), watched(index)))
            .collect(),
        faults,
        incidents,
    }
}

pub fn node_status(fleet: &Fleet, node: &Node, depth: Depth) -> NodeStatus {
    let (cx, finding) = (&fleet.cx, node.liveness().finding());
    let (now, liveness, analytics) = (cx.now, node.liveness(), &node.analytics);
    let (counts, waiting) = (&analytics.counts, liveness.waiting());
    let (state, lasted) = (liveness.state(), liveness.lasted(now));
    let timeout = liveness.verdict_time(cx);
    let adaptive = cx.detectors.adaptive.and_then(|nfd| node.opinion(nfd));
    let maintenance = node.maintained_until.since(now);
    let show = |opinion: Opinion<'_>| DetectorStatus {
        spec: cx.detectors.specs[opinion.index].clone(),
        level: opinion.level(cx, waiting),
        suspicion: opinion.suspicion(cx, waiting, now),
        suspected: opinion.suspects(),
        timeout_ms: liveness.detection_time(cx, opinion).as_millis_f64(),
        mistakes: counts.mistakes[opinion.index].into(),
    };
    NodeStatus {
        kind: liveness.kind(),
        state,
        diagnosis: finding.diagnosis,
        detail: finding.detail,
        lifeline: (state.counts() && !liveness.is_target()).then_some(if liveness.has_lifeline() {
            LifelineStatus::Open
        } else {
            LifelineStatus::Missing
        }),
        state_ms: lasted.as_millis_f64(),
        trouble: is_trouble(state, lasted, node.expected, cx.settings.grace),
        beats: counts.beats,
        lost: counts.lost,
        duplicates: counts.duplicates,
        reordered: counts.reordered,
        restarts: counts.restarts,
        mistakes: counts.false_downs,
        loss: analytics.recent.losses.figures().share(),
        interval_ms: liveness.interval().as_millis_f64(),
        silence_ms: liveness.silence(now).as_millis_f64(),
        timeout_ms: timeout.as_millis_f64(),
        suspicion: liveness.verdict().suspicion(cx, waiting, now),
        bound_ms: (liveness.longest_transit() + timeout + SWEEP).as_millis_f64(),
        threshold_ms: adaptive.map(|nfd| nfd.timeout().as_millis_f64()),
        rtt_ms: analytics.round_trip.map(Span::as_millis_f64),
        sched_ms: analytics.recent.sched.recent(),
        detectors: match depth {
            Depth::Full => {
                let mut opinions: Vec<_> = node.opinions().collect();
                opinions.sort_unstable_by_key(|it| it.index);
                opinions.into_iter().map(show).collect()
            }
            Depth::Brief => Vec::new(),
        },
        strip: analytics.strip(cx, liveness),
        addresses: liveness.addresses(cx),
        faults: node.faults().active(now),
        injected: state != State::Up && node.is_injected(cx),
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
