//! Invariant 6: nothing is reported well, resolved or available unless it was seen to be well, or
//! the message says why not.

use std::collections::{BTreeMap, BTreeSet};

use qualm::internals::config::{Action, Party, ProcessFault};
use qualm::internals::serve::{AlertStatus, BETWEEN_LOOKS};
use qualm::internals::sim::{Agent, Cluster, Service};
use qualm_common::model::change::Change;
use qualm_common::model::diagnosis::Diagnosis;
use qualm_common::model::event::{Event, EventKind, State};
use qualm_common::model::history::Standings;
use qualm_common::model::id::Name;
use qualm_common::model::input::Command;
use qualm_common::model::view::{NodeStatus, Status, Symptom};
use qualm_common::picture::{Entry, Ledger};
use qualm_common::time::{Moment, Span};

use super::pages::moment;
use super::script::Script;
use super::tally::{Invariant, Tally};

/// A report that nothing holds up has arrived after this time.
const REPORTED_WITHIN: Span = Span::from_secs(2);
/// A check is flaky if it has failed and passed again this often among its last 30.
const FLAKY_RECOVERIES: usize = 10;
const THIRTY_CHECKS: Span = Span::from_secs(15);

/// A service that the observer has rightly shown as dead.
struct Corpse {
    last_pass: Option<Moment>,
    /// How many agents its host had had.
    agents: usize,
    shown: Moment,
}

/// The certain failures of one service, with no long break between them.
#[derive(Default)]
struct CrashLoop {
    down_since: Option<Moment>,
    last_down: Moment,
    /// This leaves out what a look for trouble may miss of each failure.
    total: Span,
}

/// What is followed at one observer.
#[derive(Default)]
pub struct AllClear {
    corpses: BTreeMap<Name, Corpse>,
    /// When something last stood in the way of each service's reports.
    disturbed: BTreeMap<Name, Moment>,
    /// Each is an untrusted group and a `down` member, as of the last sample.
    missed: Vec<(Name, Name)>,
    last_sample: Moment,
    loops: BTreeMap<Name, CrashLoop>,
    owed_pages: BTreeSet<Name>,
    troubled_since: BTreeMap<Name, Moment>,
    /// The nodes whose uptime must show an outage.
    failed: BTreeSet<Name>,
}

impl AllClear {
    pub fn sample(
        &mut self,
        script: &Script,
        cluster: &Cluster,
        observer: Party,
        status: &Status,
        tally: &mut Tally,
    ) {
        let (now, place) = (cluster.network.now, &cluster.process(observer).0.name);
        let mut check = |holds, what: &dyn Fn() -> String| {
            tally.check(Invariant::NoFalseAllClear, now, holds, || {
                format!("at {place}, {}", what())
            });
        };
        for (index, agent) in cluster.agents.iter().enumerate() {
            let is_heard = status
                .node(agent.name())
                .is_some_and(|host| host.state == State::Up && host.faults.is_empty());
            let is_calm = is_heard && !script.disturbs_reports(index, observer, now);
            for service in &agent.services {
                let disturbed = self.disturbed.entry(service.name.clone()).or_default();
                if !is_calm {
                    *disturbed = now;
                }
                let calm_for = now.since(*disturbed);
                if let Some(shown) = status.node(&service.name) {
                    self.check_service(
                        script,
                        (agent, service),
                        shown,
                        (now, calm_for),
                        &mut check,
                    );
                    self.follow_loop(script, shown, now);
                }
            }
        }
        let events = &cluster.process(observer).1.events;
        self.check_forgetting(script, (status, events), now, &mut check);
        self.follow_trouble(script, status, now);
        self.last_sample = now;
    }

    fn check_service(
        &mut self,
        script: &Script,
        (agent, service): (&Agent, &Service),
        shown: &NodeStatus,
        (now, calm_for): (Moment, Span),
        check: &mut impl FnMut(bool, &dyn Fn() -> String),
    ) {
        let (name, state) = (&service.name, shown.state);
        if service.last_pass.is_none() {
            check(!state.counts(), &|| {
                format!("{name} is {state}, and has never passed its check")
            });
        }
        if let Some(corpse) = self
            .corpses
            .get(name)
            .filter(|corpse| corpse.last_pass == service.last_pass)
        {
            // A later agent may leave before it has looked, and a process with no state never knew.
            let is_unknown = agent.history.lives.len() > corpse.agents
                || has_forgotten(script, now)
                || script.loses_state(None, corpse.shown, now);
            let holds = !state.counts() && (state != State::Left || is_unknown);
            check(holds, &|| {
                format!("{name} is {state}, and has stayed dead since it was down")
            });
        }
        let is_dead = service
            .last_pass
            .is_none_or(|passed| now.since(passed) > REPORTED_WITHIN);
        if is_dead
            && !calm_for.is_zero()
            && state == State::Down
            && shown.diagnosis != Some(Diagnosis::HostDown)
        {
            let corpse = Corpse {
                last_pass: service.last_pass,
                agents: agent.history.lives.len(),
                shown: now,
            };
            self.corpses.insert(name.clone(), corpse);
        }
        let recoveries = service
            .recoveries
            .iter()
            .filter(|&&at| now.since(at) < THIRTY_CHECKS);
        let was_reset = script
            .commands(now)
            .any(|command| matches!(command, Command::Reset { .. }));
        if recoveries.count() >= FLAKY_RECOVERIES && calm_for > THIRTY_CHECKS && !was_reset {
            let is_marked = shown.degraded.contains(&Symptom::Flaky);
            check(is_marked, &|| {
                format!("{name} is not degraded, and its check keeps failing")
            });
        }
    }

    fn follow_loop(&mut self, script: &Script, shown: &NodeStatus, now: Moment) {
        let alerts = &script.config.alerts;
        let crashes = self.loops.entry(shown.name.clone()).or_default();
        if shown.has_surely_failed() {
            if now.since(crashes.last_down) + BETWEEN_LOOKS * 2 >= alerts.damping {
                crashes.total = Span::ZERO;
            }
            crashes.down_since.get_or_insert(now);
            crashes.last_down = now;
        } else if let Some(since) = crashes.down_since.take() {
            let seen = crashes.last_down.since(since) - BETWEEN_LOOKS;
            // A failure that no look is sure to have seen does not keep the loop in mind.
            crashes.total = if seen.is_zero() {
                seen
            } else {
                crashes.total + seen
            };
            if crashes.total >= alerts.hold_down + BETWEEN_LOOKS {
                self.owed_pages.insert(shown.name.clone());
            }
        }
    }

    fn check_forgetting(
        &mut self,
        script: &Script,
        (status, events): (&Status, &[Event]),
        now: Moment,
        check: &mut impl FnMut(bool, &dyn Fn() -> String),
    ) {
        let is_excused =
            has_forgotten(script, now) || script.loses_state(None, self.last_sample, now);
        for (group, member) in self.missed.iter().filter(|_| !is_excused) {
            // Others may have come back since the last sample, and freed it to be forgotten.
            let was_freed = || {
                let latest = events
                    .iter()
                    .skip_while(|event| event.at() < self.last_sample);
                let mut before = latest.take_while(|event| {
                    event.kind() != EventKind::Forgotten || event.node() != Some(member)
                });
                before
                    .any(|event| event.kind() == EventKind::Trusted && event.group() == Some(group))
            };
            let holds = status.node(member).is_some() || was_freed();
            check(holds, &|| {
                format!("{member} was forgotten while {group} missed it")
            });
        }
        let untrusted = status
            .groups
            .iter()
            .filter(|group| group.trusted == Some(false));
        let members =
            untrusted.flat_map(|group| group.missing().map(move |member| (&group.name, member)));
        let is_down = |name: &Name| {
            status
                .node(name)
                .is_some_and(|node| node.state == State::Down)
        };
        self.missed = members
            .filter(|(_, member)| is_down(member))
            .map(|(group, member)| (group.clone(), member.clone()))
            .collect();
    }

    fn follow_trouble(&mut self, script: &Script, status: &Status, now: Moment) {
        let has_failed = |node: &&NodeStatus| {
            let is_gone = node.state == State::Down || node.state.is_away();
            node.trouble && is_gone && node.maintenance_ms.is_none() && !status.monitor.blind
        };
        let earlier = std::mem::take(&mut self.troubled_since);
        for node in status.nodes.iter().filter(has_failed) {
            let since = earlier.get(&node.name).copied().unwrap_or(now);
            self.troubled_since.insert(node.name.clone(), since);
            // A process that has restarted may count the grace from its own start.
            let grace = if node.state.is_away() {
                script.config.settings.grace
            } else {
                Span::ZERO
            };
            if now.since(since) > grace + REPORTED_WITHIN {
                self.failed.insert(node.name.clone());
            }
        }
    }

    pub fn check_history(
        &self,
        script: &Script,
        cluster: &Cluster,
        observer: Party,
        tally: &mut Tally,
    ) {
        let now = cluster.network.now;
        let (process, log) = cluster.process(observer);
        let mut check = |holds, what: &dyn Fn() -> String| {
            let describe = || format!("at {}, {}", process.name, what());
            tally.check(Invariant::NoFalseAllClear, now, holds, describe);
        };
        let pages = || {
            cluster
                .receivers
                .iter()
                .flat_map(|receiver| &receiver.pages)
        };
        let is_undisturbed = script.steps().all(|step| {
            !matches!(
                step.action,
                Action::Process { .. } | Action::Away { .. } | Action::Order(_)
            )
        });
        for name in self
            .owed_pages
            .iter()
            .filter(|_| is_undisturbed && !cluster.receivers.is_empty())
        {
            let is_paged = pages().any(|page| {
                page.alert.name == "QualmNodeDown" && page.alert.node.as_deref() == Some(name)
            });
            check(is_paged, &|| {
                format!("{name} kept failing, and nobody was paged")
            });
        }
        let resolutions = pages()
            .filter(|page| page.sender == observer)
            .map(|page| &page.alert);
        for alert in resolutions.filter(|alert| alert.status == AlertStatus::Resolved) {
            let period = moment(alert.since) - BETWEEN_LOOKS..=moment(alert.time) + BETWEEN_LOOKS;
            let is_recovery = |event: &Event| {
                let has_returned = event.state_change().is_some_and(|change| {
                    change.to.counts() && !change.from.is_some_and(State::counts)
                });
                period.contains(&event.at())
                    && (has_returned
                        || matches!(
                            event.change,
                            Change::Path {
                                is_broken: false,
                                ..
                            }
                        ))
            };
            if alert.name == "QualmGroupUntrusted" {
                let holds = alert.reason.is_some() || log.events.iter().any(is_recovery);
                check(holds, &|| {
                    format!(
                        "\"{}\" was resolved, and nothing had recovered",
                        alert.summary
                    )
                });
            }
        }
        let (nodes, _) = ledger_of(script, observer, &log.events, now).totals(0.0);
        let uptime = |name: &Name| nodes.iter().find(|node| node.name == *name);
        for name in &self.failed {
            let holds = uptime(name).is_some_and(|node| node.down_ms > 0.0);
            check(holds, &|| {
                format!("{name} was in trouble, and its uptime shows no outage")
            });
        }
        let services = cluster.agents.iter().flat_map(|agent| &agent.services);
        for Service { name, .. } in services.filter(|service| service.last_pass.is_none()) {
            let holds = uptime(name).is_none_or(|node| node.up_ms == 0.0);
            check(holds, &|| format!("{name} never worked, and has uptime"));
        }
    }
}

fn has_forgotten(script: &Script, now: Moment) -> bool {
    script
        .commands(now)
        .any(|command| matches!(command, Command::Forget { .. }))
}

/// Works out the uptime from the observer's events, as `qualm uptime` does from its recording.
fn ledger_of(script: &Script, observer: Party, events: &[Event], now: Moment) -> Ledger {
    let (settings, nothing) = (&script.config.settings, Standings::default());
    let mut entries = vec![
        (Moment::ZERO, Entry::Settings(settings)),
        (Moment::ZERO, Entry::Standings(&nothing)),
    ];
    for step in script.steps() {
        if let Action::Process {
            party,
            fault: ProcessFault::Exit { .. },
            length,
        } = step.action
            && party == observer
        {
            entries.extend([
                (step.at, Entry::Break),
                (step.at + length, Entry::Standings(&nothing)),
            ]);
        }
    }
    entries.extend(events.iter().map(|event| (event.at(), Entry::Event(event))));
    entries.push((now, Entry::Break));
    entries.sort_by_key(|&(at, _)| at);
    let mut ledger = Ledger::between((Moment::ZERO, now), false);
    for (at, entry) in entries {
        ledger.follow(at, entry);
    }
    ledger
}
