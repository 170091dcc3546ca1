//! What invariants 1 and 2 say of the mesh and of outages.

use std::collections::BTreeMap;

use qualm::internals::config::{Action, Party, PathEffect};
use qualm::internals::sim::Cluster;
use qualm_common::model::diagnosis::Diagnosis;
use qualm_common::model::event::State;
use qualm_common::model::view::{MeshPath, Status};
use qualm_common::time::{Moment, Span};

use super::script::Script;
use super::tally::{Invariant, Tally};
use super::verdicts::{TIME_TO_RECOVER, last_upset};

/// A cut is shown within this time.
const TIME_TO_SHOW: Span = Span::from_secs(2);
/// Hosts get their leases, and a path that was lost is found working, within this time.
const TIME_TO_SETTLE: Span = Span::from_secs(5);

/// At one observer, since when each host of the mesh has been heard with nothing in the way.
#[derive(Default)]
pub struct Paths(BTreeMap<usize, Moment>);

struct PathFault {
    began: Moment,
    ended: Moment,
    effect: PathEffect,
}

/// Lists the faults on what one host sends to another.
fn faults_on(script: &Script, ends: (usize, usize)) -> Vec<PathFault> {
    let faults = script.steps().filter_map(|step| match step.action {
        Action::Path {
            from: Party::Node(from),
            to: Party::Node(to),
            effect,
            length,
        } if (from, to) == ends => Some(PathFault {
            began: step.at,
            ended: step.at + length,
            effect,
        }),
        _ => None,
    });
    faults.collect()
}

/// For how long probes that left before this moment may still arrive, or acknowledgements of them.
fn in_flight(script: &Script, ends: (usize, usize), at: Moment) -> Span {
    let faults = [ends, (ends.1, ends.0)].map(|way| faults_on(script, way));
    let faults = faults
        .into_iter()
        .flatten()
        .filter(|fault| fault.began <= at);
    let delays = faults.filter_map(|fault| match fault.effect {
        PathEffect::Delay(delay) => Some((fault.ended.min(at) + delay).since(at)),
        // A queue goes on delivering what it holds until its fault ends.
        PathEffect::Queue(_) => Some(fault.ended.since(at)),
        _ => None,
    });
    delays.max().unwrap_or_default()
}

fn is_sound(script: &Script, ends: (usize, usize), since: Moment, now: Moment) -> bool {
    faults_on(script, ends)
        .iter()
        .all(|fault| fault.began > now || fault.ended + TIME_TO_SETTLE < since)
}

impl Paths {
    pub fn sample(
        &mut self,
        script: &Script,
        cluster: &Cluster,
        observer: Party,
        status: &Status,
        tally: &mut Tally,
    ) {
        let (now, place) = (cluster.network.now, &cluster.process(observer).0.name);
        check_outages(status, now, place, tally);
        let recovered = last_upset(script.disturbances(observer), now) + TIME_TO_RECOVER;
        let plans = script.config.scenario.nodes.iter().enumerate();
        let hosts: Vec<_> = plans
            .filter(|(_, plan)| plan.has_mesh)
            .map(|(index, _)| index)
            .collect();
        for &host in &hosts {
            let agent = &cluster.agents[host];
            let is_heard = status
                .node(agent.name())
                .is_some_and(|node| node.state == State::Up && node.faults.is_empty())
                && agent.history.dead_since().is_none()
                && !script.disturbs_reports(host, observer, now);
            let started = agent.history.lives.last().map_or(now, |life| life.0);
            let ordered = agent.history.obeyed.last().map_or(started, |&(at, _)| at);
            let since = self.0.entry(host).or_insert(now);
            *since = if is_heard { *since } else { now }.max(started.max(ordered));
        }
        let settled = |host: usize| self.0[&host].max(recovered) + TIME_TO_SETTLE;
        let pairs = hosts
            .iter()
            .flat_map(|&a| hosts.iter().map(move |&b| (a, b)));
        for (from, to) in pairs.filter(|(from, to)| from != to) {
            let names = [from, to].map(|host| cluster.agents[host].name());
            let is_in =
                |paths: &[MeshPath]| paths.iter().any(|path| [&path.from, &path.to] == names);
            let fails = is_in(&status.mesh.broken) || is_in(&status.mesh.blocked);
            let describe = |what| format!("at {place}, {} to {} {what}", names[0], names[1]);
            if now > settled(from).max(settled(to)) {
                let is_cut = faults_on(script, (from, to)).iter().any(|fault| {
                    let shown =
                        fault.began + in_flight(script, (from, to), fault.began) + TIME_TO_SHOW;
                    fault.effect == PathEffect::Cut && (shown..fault.ended).contains(&now)
                });
                if is_cut {
                    let what = || describe("is cut, and shown as working");
                    tally.check(Invariant::DeadIsDown, now, fails, what);
                } else if is_sound(script, (from, to), now, now) {
                    let what = || describe("works, and is shown as failing");
                    tally.check(Invariant::DownIsAgreed, now, !fails, what);
                }
            }
            let state = status.node(names[1]).map(|node| node.state);
            let is_vouched_for = matches!(observer, Party::Monitor(_))
                && script.only_loses_monitors(to, now).is_some_and(|began| {
                    settled(from) + TIME_TO_SETTLE < began
                        && [(from, to), (to, from)]
                            .iter()
                            .all(|&ends| is_sound(script, ends, began, now))
                });
            if is_vouched_for {
                tally.check(
                    Invariant::DownIsAgreed,
                    now,
                    state != Some(State::Down),
                    || describe("works, and yet the latter is down"),
                );
            }
        }
    }
}

/// Each node that has failed is in exactly one outage, and no other node is in any.
fn check_outages(status: &Status, now: Moment, place: &str, tally: &mut Tally) {
    for node in &status.nodes {
        let has_failed = node.state == State::Down
            && node.maintenance_ms.is_none()
            && node.diagnosis != Some(Diagnosis::HostDown);
        let holding = status.outages.iter();
        let count = holding
            .filter(|outage| outage.nodes.contains(&node.name))
            .count();
        if has_failed || count > 0 {
            tally.check(Invariant::DeadIsDown, now, has_failed && count == 1, || {
                format!(
                    "{} is {} at {place}, in {count} outages",
                    node.name, node.state
                )
            });
        }
    }
}
