//! What invariants 1 to 3 say of services and of diagnoses.

use std::collections::BTreeMap;

use qualm::internals::config::{Party, ServiceFault};
use qualm::internals::sim::{Agent, Cluster};
use qualm_common::model::diagnosis::Diagnosis;
use qualm_common::model::event::{Event, EventKind, State};
use qualm_common::model::id::Name;
use qualm_common::model::view::{NodeStatus, Status};
use qualm_common::time::{Moment, Span};

use super::script::Script;
use super::tally::{Invariant, Tally};
use super::verdicts::{TIME_TO_RECOVER, last_upset};

/// At one observer, since when each service has been as it is with nothing in the way of its reports.
#[derive(Default)]
pub struct Services(BTreeMap<Name, (Option<Diagnosis>, Moment)>);

impl Services {
    pub fn sample(
        &mut self,
        script: &Script,
        cluster: &Cluster,
        observer: Party,
        status: &Status,
        tally: &mut Tally,
    ) {
        let (now, place) = (cluster.network.now, &cluster.process(observer).0.name);
        let hosts = cluster.agents.iter().enumerate();
        for (index, agent) in hosts.filter(|(_, agent)| !agent.services.is_empty()) {
            let host = status.node(agent.name());
            let is_heard = host
                .is_some_and(|host| host.state == State::Up && host.faults.is_empty())
                && agent.history.dead_since().is_none()
                && !script.disturbs_reports(index, observer, now);
            let recovered = last_upset(script.disturbances(observer), now) + TIME_TO_RECOVER;
            let started = agent.history.lives.last().map_or(now, |life| life.0);
            for service in &agent.services {
                let truth = service.truth(now);
                let (was, since) = self.0.entry(service.name.clone()).or_insert((truth, now));
                if std::mem::replace(was, truth) != truth || !is_heard {
                    *since = now;
                }
                // A fault may have come and gone between two samples.
                let changes = service
                    .history
                    .iter()
                    .flat_map(|&(_, began, ended)| [began, ended]);
                let changed = changes.filter(|&at| at <= now).fold(*since, Moment::max);
                let shown = status.node(&service.name);
                let describe = |what: &str| {
                    let shown = shown.map(|node| (node.state, node.diagnosis));
                    format!("{} is {shown:?} at {place}, {what}", service.name)
                };
                if let (Some(host), Some(shown)) = (host, shown.filter(|node| node.host.is_some()))
                {
                    let holds = follows_host(shown, host);
                    tally.check(Invariant::DeadIsDown, now, holds, || {
                        describe(&format!("and its host is {}", host.state))
                    });
                }
                // An exit is pushed, so only the checks' own time is left out of the bound for it.
                let bound = match (truth, host, shown) {
                    (Some(Diagnosis::Exited), Some(host), _) => host.bound_ms,
                    (_, _, shown) => shown.map_or(0.0, |node| node.bound_ms),
                };
                let bound = Span::from_millis_f64(bound).max(LOST_UPDATE);
                if now > changed.max(recovered).max(started) + bound {
                    let wanted = (truth.map_or(State::Up, |_| State::Down), truth);
                    let holds = shown.is_some_and(|node| (node.state, node.diagnosis) == wanted);
                    let invariant =
                        truth.map_or(Invariant::DownIsAgreed, |_| Invariant::DeadIsDown);
                    tally.check(invariant, now, holds, || {
                        describe(&format!(
                            "and has been {truth:?} for {}",
                            now.since(changed)
                        ))
                    });
                }
            }
        }
    }
}

/// Time for an update that a path's ordinary loss took to be sent again.
const LOST_UPDATE: Span = Span::from_secs(1);

fn follows_host(service: &NodeStatus, host: &NodeStatus) -> bool {
    let expected = match (host.state, host.diagnosis) {
        _ if service.state == State::Left => return true,
        (State::Down, Some(Diagnosis::Unreachable)) => (State::Down, Some(Diagnosis::HostDown)),
        (State::Down, _) => (State::Unknown, Some(Diagnosis::HostDown)),
        (State::Unknown, _) => (State::Unknown, None),
        (State::Left, _) => return !service.state.counts(),
        _ => return true,
    };
    (service.state, service.diagnosis) == expected && !service.trouble
}

/// No monitor says `exited` of a process that lives, and nobody is paged for the services of a failed host.
pub fn check_history(cluster: &Cluster, tally: &mut Tally) {
    for monitor in &cluster.monitors {
        let events = &monitor.log.events;
        let exits = events
            .iter()
            .filter(|event| event.diagnosis() == Some(Diagnosis::Exited));
        for event in exits {
            let host = event.host().or(event.node());
            let Some(agent) = cluster
                .agents
                .iter()
                .find(|agent| Some(agent.name()) == host)
            else {
                continue;
            };
            let is_true = has_ended(agent, event, events);
            tally.check(Invariant::DownIsAgreed, event.at(), is_true, || {
                let node = event.node().map(|name| name.as_str()).unwrap_or("");
                format!(
                    "{} says that {node} exited, and it had not",
                    monitor.process.name
                )
            });
        }
    }
    for page in cluster
        .receivers
        .iter()
        .flat_map(|receiver| &receiver.pages)
    {
        let at = Moment::ZERO + Span::from_millis_f64(page.t_ms);
        let is_own = page.alert.diagnosis != Some(Diagnosis::HostDown);
        tally.check(Invariant::PagesArrive, at, is_own, || {
            format!(
                "{} paged for a service of a failed host: {}",
                page.from, page.alert.summary
            )
        });
    }
}

fn has_ended(agent: &Agent, exit: &Event, events: &[Event]) -> bool {
    let at = exit.at();
    if let Some(service) = agent
        .services
        .iter()
        .find(|service| Some(&service.name) == exit.node())
    {
        return service
            .history
            .iter()
            .any(|&(fault, began, _)| fault == ServiceFault::Crash && began <= at);
    }
    let lives = &agent.history.lives;
    match lives.iter().position(|life| (life.0..life.1).contains(&at)) {
        None => true,
        Some(0) => false,
        // The news of an earlier process may be late, but not after the monitor has met this one.
        Some(life) => {
            exit.state_change()
                .is_some_and(|change| change.from == Some(State::Unseen))
                || !events.iter().any(|event| {
                    (event.kind(), event.node()) == (EventKind::Restarted, exit.node())
                        && (lives[life].0..at).contains(&event.at())
                })
        }
    }
}
