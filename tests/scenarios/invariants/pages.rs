//! Invariant 3: lasting trouble reaches every receiver, once, and is resolved only when it is over.

use std::collections::BTreeMap;

use qualm::internals::config::Party;
use qualm::internals::serve::{AlertStatus, LONGEST_PAUSE, Notification};
use qualm::internals::sim::{Cluster, EPOCH, Page};
use qualm_common::model::event::{State, WallTime};
use qualm_common::model::id::Name;
use qualm_common::model::view::Status;
use qualm_common::time::{Moment, Span};

use super::script::{Disturbance, Kind, Script};
use super::tally::{Invariant, Tally};

/// Time for the looks at either end of a hold-down, and for a standby's checks of its primary.
const LOOKS: Span = Span::from_secs(3);

/// What is followed at one observer: since when each node or group has been in trouble.
#[derive(Default)]
pub struct Pages(BTreeMap<(&'static str, Name), Moment>);

/// A standby and its primary speak with one voice.
fn voice(script: &Script, sender: Party) -> Party {
    match sender {
        Party::Hub(hub) => Party::Hub(script.config.scenario.hubs[hub].standby_for.unwrap_or(hub)),
        _ => sender,
    }
}

fn is_about(alert: &Notification, name: &str, subject: &Name) -> bool {
    alert.name == name && alert.node.as_deref().or(alert.group.as_deref()) == Some(subject)
}

pub fn moment(time: WallTime) -> Moment {
    Moment::ZERO + Span::from_millis((time.0 - EPOCH.0).max(0) as u64)
}

impl Pages {
    pub fn sample(
        &mut self,
        script: &Script,
        cluster: &Cluster,
        observer: Party,
        status: &Status,
        tally: &mut Tally,
    ) {
        let now = cluster.network.now;
        let down = status.nodes.iter().filter(|node| {
            node.state == State::Down && node.trouble && node.maintenance_ms.is_none()
        });
        let untrusted = status
            .groups
            .iter()
            .filter(|group| group.trusted == Some(false));
        let troubled = down
            .map(|node| ("QualmNodeDown", node.name.clone()))
            .chain(untrusted.map(|group| ("QualmGroupUntrusted", group.name.clone())));
        self.0 = troubled
            .map(|key| (key.clone(), self.0.get(&key).copied().unwrap_or(now)))
            .collect();

        // A standby owes a page only while its primary is not running.
        let primary = Some(voice(script, observer)).filter(|&primary| primary != observer);
        // A monitor is its own source.
        let stall = match observer {
            Party::Hub(_) => Kind::OwnStall,
            _ => Kind::SourceStall,
        };
        let own = |upset: &&Disturbance| {
            [stall, Kind::OwnExit].contains(&upset.kind) && upset.began <= now
        };
        let resumed = script
            .disturbances(observer)
            .iter()
            .filter(own)
            .map(|upset| upset.ended)
            .max();
        let in_charge = match primary {
            Some(primary) => script
                .disturbances(primary)
                .iter()
                .filter(|upset| own(upset) && upset.ended > now)
                .map(|upset| upset.began)
                .min(),
            None => Some(Moment::ZERO),
        };
        let Some(in_charge) = in_charge else { return };
        let alerts = &script.config.alerts;
        for receiver in &cluster.receivers {
            let retried = if receiver.away_until == Moment::ZERO {
                Moment::ZERO
            } else {
                receiver.away_until + LONGEST_PAUSE
            };
            for ((alert, subject), &since) in &self.0 {
                let start = since.max(in_charge).max(resumed.unwrap_or_default());
                if now <= (start + alerts.hold_down).max(retried) + alerts.batch + LOOKS {
                    continue;
                }
                let from_here = |page: &&Page| {
                    voice(script, page.sender) == voice(script, observer)
                        && is_about(&page.alert, alert, subject)
                };
                // A resolution of earlier trouble by another hub does not undo this one's page.
                let senders = script.config.scenario.observers().into_iter();
                let mut last_words = senders.filter_map(|sender| {
                    receiver
                        .pages
                        .iter()
                        .filter(from_here)
                        .rfind(|page| page.sender == sender)
                });
                let is_told = if receiver.merges_repeats {
                    receiver
                        .firing(now)
                        .any(|firing| is_about(firing, alert, subject))
                        || receiver
                            .pages
                            .iter()
                            .rfind(|page| is_about(&page.alert, alert, subject))
                            .is_some_and(|page| {
                                let reminded = page.t_ms.max(start.max(retried).as_millis_f64())
                                    + (alerts.resend + LOOKS).as_millis_f64();
                                page.sender != observer
                                    && page.alert.status == AlertStatus::Resolved
                                    && now.as_millis_f64() < reminded
                            })
                } else {
                    last_words.any(|page| page.alert.status == AlertStatus::Firing)
                };
                tally.check(Invariant::PagesArrive, now, is_told, || {
                    format!(
                        "{} has not been told {alert} of {subject}, which {} has shown for {}",
                        receiver.name,
                        cluster.process(observer).0.name,
                        now.since(since)
                    )
                });
            }
        }
    }
}

pub fn check_history(script: &Script, cluster: &Cluster, tally: &mut Tally) {
    let now = cluster.network.now;
    for receiver in &cluster.receivers {
        let mut open: BTreeMap<(Party, &str), &Page> = BTreeMap::new();
        for page in &receiver.pages {
            let (at, alert) = (Moment::ZERO + Span::from_millis_f64(page.t_ms), &page.alert);
            let paged = |earlier: &Page| Moment::ZERO + Span::from_millis_f64(earlier.t_ms);
            if alert.is_notice() {
                check_notice(cluster, page, tally);
            } else if alert.status == AlertStatus::Resolved {
                open.retain(|&(sender, id), _| {
                    (voice(script, sender), id) != (voice(script, page.sender), &alert.id)
                });
                check_resolution(script, cluster, page, tally);
            } else if !receiver.merges_repeats {
                let earlier = open.insert((page.sender, &alert.id), page);
                // A standby that takes over cannot know what was sent, and a repeat is better than a gap.
                let is_standby = voice(script, page.sender) != page.sender;
                let is_excused = is_standby
                    || earlier.is_none_or(|earlier| {
                        script.loses_state(Some(page.sender), paged(earlier), at)
                    });
                tally.check(Invariant::PagesArrive, at, is_excused, || {
                    format!(
                        "{} paged {} again: {}",
                        page.from, receiver.name, alert.summary
                    )
                });
            }
        }
        for page in open.into_values().filter(|_| script.has_calmed(now)) {
            let mut dead = cluster.agents.iter().flat_map(|agent| {
                let is_dead = agent.history.dead_since().is_some();
                let services = agent.services.iter();
                let services =
                    services.filter(move |service| is_dead || service.truth(now).is_some());
                (services.map(|service| &service.name)).chain(is_dead.then(|| agent.name()))
            });
            let goes_on = dead
                .any(|name| page.alert.group.is_some() || page.alert.node.as_deref() == Some(name));
            let is_excused =
                goes_on || script.loses_state(Some(page.sender), moment(page.alert.time), now);
            tally.check(Invariant::PagesArrive, now, is_excused, || {
                format!(
                    "{} never resolved at {}: {}",
                    page.from, receiver.name, page.alert.summary
                )
            });
        }
    }
}

/// A notice lists only nodes that its sender had as `down` at the time.
fn check_notice(cluster: &Cluster, page: &Page, tally: &mut Tally) {
    let (_, log) = cluster.process(page.sender);
    let missed = page.alert.missed.iter();
    for outage in missed.filter(|outage| outage.name == "QualmNodeDown") {
        let node = outage.node.as_deref().and_then(|name| name.parse().ok());
        let times_in = |state| {
            let node = node.as_ref();
            node.map_or_else(Vec::new, |node| log.times_in(node, state))
        };
        let mut downs = times_in(State::Down);
        // Losing sight of a node does not end its outage.
        for (lost, found) in times_in(State::Unknown) {
            if let Some(down) = downs.iter_mut().find(|down| down.1 == lost) {
                down.1 = found;
            }
        }
        let (since, until) = (moment(outage.since), moment(outage.until));
        let was_down = downs
            .iter()
            .any(|&(began, ended)| began <= until && ended >= since);
        tally.check(Invariant::PagesArrive, until, was_down, || {
            format!("{} made up a missed outage: {}", page.from, outage.summary)
        });
    }
}

/// A `down` must not be resolved with no reason while the node is as dead as when it was paged.
fn check_resolution(script: &Script, cluster: &Cluster, page: &Page, tally: &mut Tally) {
    let alert = &page.alert;
    check_service_resolution(script, cluster, page, tally);
    let found = cluster
        .agents
        .iter()
        .position(|agent| is_about(alert, "QualmNodeDown", agent.name()));
    let Some(index) = found else { return };
    let (history, resolved) = (&cluster.agents[index].history, moment(alert.time));
    // What a slow link delivers may be older than the page.
    let since = script
        .disturbances(page.sender)
        .iter()
        .filter(|upset| upset.began <= resolved && upset.ended >= moment(alert.since))
        .map(|upset| upset.began)
        .fold(moment(alert.since), Moment::min);
    let lived = history
        .lives
        .iter()
        .any(|&(began, ended)| began <= resolved && ended >= since);
    let is_fair = lived
        || alert.reason.is_some()
        || cluster.network.held_until[index] >= since
        || script.loses_state(None, Moment::ZERO, resolved);
    tally.check(Invariant::PagesArrive, resolved, is_fair, || {
        format!(
            "{} resolved \"{}\" while the node stayed dead",
            page.from, alert.summary
        )
    });
}

fn check_service_resolution(script: &Script, cluster: &Cluster, page: &Page, tally: &mut Tally) {
    let (alert, resolved) = (&page.alert, moment(page.alert.time));
    for agent in &cluster.agents {
        let Some(service) = agent
            .services
            .iter()
            .find(|service| is_about(alert, "QualmNodeDown", &service.name))
        else {
            continue;
        };
        // Reports may come late, so any end of a fault before the resolution may be its reason.
        let is_fair = service
            .history
            .iter()
            .any(|&(_, _, ended)| ended <= resolved)
            || alert.reason.is_some()
            || script.loses_state(None, Moment::ZERO, resolved);
        tally.check(Invariant::PagesArrive, resolved, is_fair, || {
            format!(
                "{} resolved \"{}\" while it stayed so",
                page.from, alert.summary
            )
        });
    }
}
