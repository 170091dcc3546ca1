//! Invariants 1 and 2: the dead are `down` in time, the heard are not, and no agreed `down` is lost.

use std::collections::BTreeMap;

use qualm::internals::config::Party;
use qualm::internals::sim::Cluster;
use qualm_common::engine::LONG_STALL;
use qualm_common::model::event::State;
use qualm_common::model::id::Name;
use qualm_common::model::input::Vote;
use qualm_common::model::view::{NodeStatus, Status};
use qualm_common::time::{Moment, Span};

use super::script::{Disturbance, Kind, Script};
use super::tally::{Invariant, Tally};

/// After a restart or a broken link, the bound counts from this much later: agents have 2 s to
/// rejoin, a link takes 0.4 s to be made, and a hub looks once a second for timeouts of its own.
pub const TIME_TO_RECOVER: Span = Span::from_millis(3_500);
/// An overlap shorter than this is within the resolution of an event's time.
const SHORTEST_OVERLAP: Span = Span::from_millis(2);

/// What is followed at one observer.
#[derive(Default)]
pub struct Verdicts {
    /// For each node, its `bound_ms`: the highest since it was last alive, and the highest ever.
    bounds: BTreeMap<Name, (f64, f64)>,
    /// Since when each source has voted `up` on a node without a break, by source and node.
    hearing: BTreeMap<(usize, usize), Moment>,
    /// When the observer last said, and rightly, that it could not judge each node.
    unjudged: BTreeMap<usize, Moment>,
}

/// When the observer last had to recover from something that its bound does not allow for.
pub fn last_upset(disturbances: &[Disturbance], now: Moment) -> Moment {
    let upsets = disturbances
        .iter()
        .filter_map(|&Disturbance { began, ended, kind }| match kind {
            Kind::SourceStall => None,
            Kind::SlowLink => (began <= now).then(|| ended.min(now)),
            _ => (ended <= now).then_some(ended),
        });
    upsets.max().unwrap_or_default()
}

impl Verdicts {
    pub fn sample(
        &mut self,
        script: &Script,
        cluster: &Cluster,
        observer: Party,
        status: &Status,
        tally: &mut Tally,
    ) {
        let (now, name) = (cluster.network.now, &cluster.process(observer).0.name);
        let disturbances = script.disturbances(observer);
        let recovered = last_upset(disturbances, now) + TIME_TO_RECOVER;
        let votes = |monitor: usize| {
            let process = &cluster.monitors[monitor].process;
            let listed = status
                .sources
                .iter()
                .find(|source| *source.name == *process.name);
            process.is_running() && listed.is_none_or(|source| source.voting)
        };
        let voters: Vec<_> = script
            .sources(observer)
            .into_iter()
            .filter(|&monitor| votes(monitor))
            .map(|monitor| (monitor, cluster.monitors[monitor].pipeline.engine.votes()))
            .collect();
        for (index, agent) in cluster.agents.iter().enumerate() {
            if status.monitor.blind && matches!(observer, Party::Hub(_)) {
                self.unjudged.insert(index, now);
            }
            let Some(node) = status.node(agent.name()) else {
                continue;
            };
            let said = |votes: &[Vote]| votes.iter().find(|vote| vote.node == node.name)?.state;
            let dead_since = agent.history.dead_since();
            let bound = self.bound(node, dead_since.is_some());
            let mut any_opinion = false;
            for monitor in script.sources(observer) {
                let vote = voters
                    .iter()
                    .find(|(voter, _)| *voter == monitor)
                    .and_then(|(_, votes)| said(votes));
                any_opinion |=
                    vote.is_some_and(|state| !matches!(state, State::Unseen | State::Unknown));
                if vote != Some(State::Up) || dead_since.is_some() {
                    self.hearing.remove(&(monitor, index));
                    continue;
                }
                // A monitor that has just woken may be showing the dead as up, so it is not believed at once.
                let since = self.hearing.entry((monitor, index)).or_insert(now);
                if node.state == State::Down {
                    // The monitor's own `down` may have begun and ended between two samples.
                    let downs = cluster.monitors[monitor]
                        .log
                        .times_in(&node.name, State::Down);
                    *since = downs.last().map_or(*since, |&(_, ended)| ended.max(*since));
                }
                let since = *since;
                if now > since.max(recovered) + TIME_TO_RECOVER + bound {
                    tally.check(Invariant::DownIsAgreed, now, node.state != State::Down, || {
                        let source = &cluster.monitors[monitor].process.name;
                        format!("{} is down at {name}, though {source} votes and has heard it for {}", node.name, now.since(since))
                    });
                }
            }
            if node.state == State::Unknown && !any_opinion {
                self.unjudged.insert(index, now);
            }
            let Some(died) = dead_since else { continue };
            // The time to notice starts when its monitors are back, and so does its grace.
            let recovered = match self.unjudged.get(&index) {
                Some(&unjudged) if node.state != State::Unknown => recovered.max(unjudged),
                _ => recovered,
            };
            let start = died.max(cluster.network.held_until[index]).max(recovered);
            let frozen = freezes(script, observer, disturbances, start - bound, now);
            // After a long stall, a node that was not yet due gets its whole timeout again.
            let afresh = Span::from_millis_f64(node.interval_ms) * (frozen > LONG_STALL).into();
            if now > start + bound + frozen + afresh {
                let grace = script.config.settings.grace + TIME_TO_RECOVER;
                let is_told = match node.state {
                    State::Down => true,
                    State::Left => agent.history.has_said_goodbye,
                    State::Unknown => !any_opinion,
                    // Nobody remembers that it ever lived, so it can only be missed.
                    State::Unseen => !any_opinion && (node.trouble || now < recovered + grace),
                    State::Up | State::Suspect | State::Conflict => false,
                };
                tally.check(
                    Invariant::DeadIsDown,
                    now,
                    is_told || status.monitor.blind,
                    || {
                        format!(
                            "{} is {} at {name}, {} after it died, and its bound is {bound}",
                            node.name,
                            node.state,
                            now.since(died)
                        )
                    },
                );
            }
        }
    }

    fn bound(&mut self, node: &NodeStatus, is_dead: bool) -> Span {
        let (latest, highest) = self.bounds.entry(node.name.clone()).or_default();
        *latest = if is_dead {
            latest.max(node.bound_ms)
        } else {
            node.bound_ms
        };
        *highest = highest.max(node.bound_ms);
        // A monitor gives no bound for a node that it has not heard in this run.
        let usual = highest.max(node.timeout_ms * 2.0);
        Span::from_millis_f64(if node.beats == 0 { usual } else { *latest })
    }
}

/// The time for which sources were frozen or gone in this period, beyond the one freeze in a hub's bound.
fn freezes(
    script: &Script,
    observer: Party,
    disturbances: &[Disturbance],
    from: Moment,
    to: Moment,
) -> Span {
    let until_lapsed = script.config.settings.keep_alive * 3 + Span::from_millis(400);
    let lengths =
        disturbances
            .iter()
            .filter_map(|&Disturbance { began, ended, kind }| match kind {
                Kind::SourceStall if began <= to && ended >= from => Some(ended.since(began)),
                Kind::SourceGone if (from..=to).contains(&began) => Some(until_lapsed),
                _ => None,
            });
    let sum = lengths.clone().fold(Span::ZERO, |sum, length| sum + length);
    let allowed_for = lengths.max().filter(|_| matches!(observer, Party::Hub(_)));
    sum - allowed_for.unwrap_or_default()
}

/// Each time for which all of a node's monitors had it `down` must be told by a hub that stayed linked.
pub fn check_agreed_downs(script: &Script, cluster: &Cluster, tally: &mut Tally) {
    let reading = script.config.settings.keep_alive * 3 + Span::from_secs(1);
    for (index, hub) in cluster.hubs.iter().enumerate() {
        let disturbances = script.disturbances(Party::Hub(index));
        let is_stall = |kind| matches!(kind, Kind::OwnStall | Kind::SourceStall);
        for node in cluster.agents.iter().map(|agent| agent.name()) {
            let logs = hub
                .plan
                .monitors
                .iter()
                .map(|&monitor| &cluster.monitors[monitor].log);
            let watching = logs.filter(|log| !log.times_in(node, State::Up).is_empty());
            let agreed = watching
                .map(|log| log.times_in(node, State::Down))
                .reduce(overlaps);
            let told = hub.log.times_in(node, State::Down);
            for (began, ended) in agreed.unwrap_or_default() {
                let stalls = disturbances
                    .iter()
                    .filter(|disturbance| is_stall(disturbance.kind));
                let due = stalls.fold(began + reading, |due, stall| {
                    if stall.began <= due {
                        due.max(stall.ended + reading)
                    } else {
                        due
                    }
                });
                let is_broken = |upset: &Disturbance| {
                    !is_stall(upset.kind)
                        && upset.began <= due
                        && upset.ended + TIME_TO_RECOVER >= began
                };
                if ended.since(began) > SHORTEST_OVERLAP
                    && due < cluster.network.now
                    && !disturbances.iter().any(is_broken)
                {
                    let is_told = told
                        .iter()
                        .any(|&(from, to)| from <= due && to + SHORTEST_OVERLAP >= began);
                    tally.check(Invariant::DownIsAgreed, began, is_told, || {
                        format!(
                            "all its monitors had {node} down for {}, and {} never told it",
                            ended.since(began),
                            hub.process.name
                        )
                    });
                }
            }
        }
    }
}

fn overlaps(a: Vec<(Moment, Moment)>, b: Vec<(Moment, Moment)>) -> Vec<(Moment, Moment)> {
    let pairs = a
        .iter()
        .flat_map(|a| b.iter().map(move |b| (a.0.max(b.0), a.1.min(b.1))));
    pairs.filter(|(from, to)| from < to).collect()
}
