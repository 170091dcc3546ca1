//! Plays a scenario's faults on a running cluster, and checks its expectations there.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Error, Result, bail, ensure};
use qualm_agent::sys::Clock;
use qualm_common::model::input::Command;
use qualm_common::model::view::{Depth, FaultScore, Review, Status};
use qualm_common::time::{Moment, Span};
use serde::Serialize;
use serde_json::{Value, json};

use super::judge::{Failure, Findings};
use super::real;
use crate::config::{Claim, Config, Expectation, Figure, Subject, Viewpoint};
use crate::serve::link::{Query, Remote, ask, status_of};

/// An expectation with `within` is checked this often, and an interruption is noticed as soon.
const LOOK_EVERY: Span = Span::from_millis(50);

/// Serialised, the public output of `run --url --json`.
#[derive(Debug, Serialize)]
pub struct GameDayReport {
    pub status: Status,
    /// Times count from the start of the game day.
    pub faults: Vec<FaultScore>,
    pub failed: Vec<Failure>,
    pub held: usize,
    pub checks: Vec<Check>,
    pub took_ms: f64,
}

/// A fault that was ordered, a claim that was checked, or the recovery at the end.
#[derive(Debug, Serialize)]
pub struct Check {
    pub name: String,
    pub took_ms: f64,
    pub failure: Option<String>,
    /// The game day ended before its turn.
    pub skipped: bool,
}

pub struct GameDay<'a> {
    server: &'a dyn Remote,
    origin: String,
    steps: VecDeque<(Moment, Command)>,
    expectations: Vec<Expectation>,
    end: Moment,
    clock: Clock,
    /// Counts are taken from here.
    before: Findings,
    /// It has given an order that it has not undone.
    owes_recovery: bool,
    checks: Vec<Check>,
    failed: Vec<Failure>,
    held: usize,
}

fn look(server: &dyn Remote, depth: Depth) -> Result<Findings> {
    // Only counts need the costly parts.
    let review = (depth == Depth::Full).then(|| ask::<Review>(server, &Query::Review));
    Ok(Findings {
        status: Some(status_of(server, depth)?),
        review: review.transpose()?.unwrap_or_default(),
        place: None,
    })
}

/// Nodes that one table hits at one moment make one request, which is judged as a whole.
fn commands(config: &Config, force: bool) -> Result<VecDeque<(Moment, Command)>> {
    let mut commands = VecDeque::<(Moment, Command)>::new();
    for step in &config.scenario.steps {
        let at = step.at.since(Moment::ZERO);
        let mut command = step.live.clone().with_context(|| {
            format!("what happens at {at} can only be simulated: a running cluster takes crash, pause, delay, jitter, loss and partition on nodes")
        })?;
        if let Command::InjectReal(request) = &mut command {
            request.force = force;
            if let Some((earlier_at, Command::InjectReal(earlier))) = commands.back_mut()
                && (*earlier_at, earlier.fault, &earlier.to)
                    == (step.at, request.fault, &request.to)
            {
                earlier.nodes.append(&mut request.nodes);
                continue;
            }
        }
        commands.push_back((step.at, command));
    }
    Ok(commands)
}

fn check_command(status: &Status, command: &Command) -> Result<()> {
    match command {
        Command::InjectReal(request) => {
            let orders = real::orders(status, request).map_err(Error::msg)?;
            let nodes: Vec<_> = orders.iter().filter_map(Command::node).cloned().collect();
            if let Some(risk) = real::risk(status, &nodes).filter(|_| !request.force) {
                bail!("{risk}; --force goes ahead anyway");
            }
        }
        _ => {
            let node =
                (command.node().and_then(|name| status.node(name))).context("no such node")?;
            ensure!(
                node.host.is_none(),
                "a service takes only real faults: add real = true"
            );
            ensure!(
                node.allows_faults,
                "no agent with --allow-faults is heard for it"
            );
        }
    }
    Ok(())
}

/// Refuses what no running cluster could play.
pub fn check_playable(config: &Config) -> Result<()> {
    commands(config, false)?;
    config
        .scenario
        .expectations
        .iter()
        .try_for_each(check_observable)
}

fn check_observable(expectation: &Expectation) -> Result<()> {
    let is_simulated = |claim: &Claim| matches!(claim, Claim::Between(Figure::PureBeats, ..));
    ensure!(
        matches!(expectation.viewpoint, Viewpoint::Process(_))
            && !expectation.claims.iter().any(is_simulated),
        "pages and pure beats can only be counted in a simulation"
    );
    Ok(())
}

fn check_expectation(status: &Status, expectation: &Expectation) -> Result<()> {
    check_observable(expectation)?;
    let exists = match &expectation.subject {
        Subject::Node(name) => status.node(name).is_some(),
        Subject::Group(name) => status.groups.iter().any(|group| group.name == *name),
        Subject::Whole => true,
    };
    ensure!(exists, "the cluster has no {}", expectation.subject);
    Ok(())
}

fn describe(at: Moment, command: &Command) -> String {
    let at = at.since(Moment::ZERO);
    match command {
        Command::InjectReal(it) => format!("at {at}, {}: {} (real)", it.nodes.join(", "), it.fault),
        Command::Inject { node, fault } => format!("at {at}, {node}: {fault} (heartbeats only)"),
        _ => "recover every node".into(),
    }
}

impl<'a> GameDay<'a> {
    /// It touches nothing, and fails if any part of the scenario is known not to be playable.
    pub fn prepare(
        server: &'a dyn Remote,
        config: &Config,
        force: bool,
        origin: String,
    ) -> Result<Self> {
        let duration = config
            .scenario
            .duration
            .context("this is a config, and a scenario needs a `duration`")?;
        let (steps, before) = (commands(config, force)?, look(server, Depth::Full)?);
        let status = before
            .status
            .as_ref()
            .context("the server gave no status")?;
        for (at, command) in &steps {
            check_command(status, command).with_context(|| describe(*at, command))?;
        }
        let expectations = config.scenario.expectations.clone();
        expectations
            .iter()
            .try_for_each(|it| check_expectation(status, it))?;
        Ok(Self {
            server,
            origin,
            steps,
            expectations,
            end: Moment::ZERO + duration,
            clock: Clock::start(),
            before,
            owes_recovery: false,
            checks: Vec::new(),
            failed: Vec::new(),
            held: 0,
        })
    }

    /// `progress` gets each check as it ends. A refused fault or `is_interrupted` ends the game day early.
    pub fn play(mut self, is_interrupted: &AtomicBool, progress: impl Fn(&Check)) -> GameDayReport {
        let (mut told, mut goes_on) = (0, true);
        while goes_on {
            let now = self.clock.now();
            while goes_on && let Some((at, command)) = self.steps.pop_front_if(|step| step.0 <= now)
            {
                self.owes_recovery = true;
                goes_on = self.give(at, command);
            }
            if is_interrupted.load(Ordering::Relaxed) {
                self.fail(
                    "play to the end".into(),
                    now,
                    "the game day was interrupted",
                );
                goes_on = false;
            } else if goes_on {
                self.check_expectations(now);
            }
            self.checks[told..].iter().for_each(&progress);
            told = self.checks.len();
            goes_on &= now < self.end || !self.expectations.is_empty();
            let due = self
                .expectations
                .iter()
                .map(|it| it.at)
                .filter(|&at| at > now);
            let due = due.chain(self.steps.front().map(|step| step.0));
            let wait = due
                .fold(now + LOOK_EVERY, Moment::min)
                .since(self.clock.now());
            std::thread::sleep(if goes_on { wait } else { Span::ZERO }.into());
        }
        self.recover();
        self.checks[told..].iter().for_each(&progress);
        self.report()
    }

    /// Gives whether it was done.
    fn give(&mut self, at: Moment, command: Command) -> bool {
        let name = describe(at, &command);
        let outcome = self.server.command(&command, &self.origin);
        if outcome.is_done() {
            self.note(name, at, None);
        } else {
            self.fail(name, at, &outcome.to_string());
        }
        outcome.is_done()
    }

    fn recover(&mut self) {
        if std::mem::take(&mut self.owes_recovery) {
            self.give(self.clock.now(), Command::Recover { node: None });
        }
    }

    fn fail(&mut self, name: String, since: Moment, why: &str) {
        let failure = Failure {
            message: format!("{name}: {why}"),
            ..Failure::new(
                self.clock.now().as_millis_f64(),
                "outcome",
                json!("done"),
                json!(why),
                "",
            )
        };
        self.note(name, since, Some(failure));
    }

    fn note(&mut self, name: String, since: Moment, failure: Option<Failure>) {
        self.checks.push(Check {
            name,
            took_ms: self.clock.now().since(since).as_millis_f64(),
            failure: failure.as_ref().map(|it| it.message.clone()),
            skipped: false,
        });
        self.failed.extend(failure);
    }

    fn check_expectations(&mut self, now: Moment) {
        let due: Vec<_> = self
            .expectations
            .extract_if(.., |it| it.at <= now)
            .collect();
        if due.is_empty() {
            return;
        }
        let mut claims = due.iter().flat_map(|it| &it.claims);
        let counts = claims.any(|claim| matches!(claim, Claim::Between(..)));
        let findings = look(self.server, if counts { Depth::Full } else { Depth::Brief });
        for expectation in due {
            let refute = |claim| match &findings {
                Ok(findings) => findings.refute(
                    &expectation,
                    claim,
                    self.find(findings, &expectation, claim),
                ),
                Err(error) => {
                    let why = format!("the cluster could not be asked: {error:#}");
                    Some(Failure::new(
                        now.as_millis_f64(),
                        "status",
                        Value::Null,
                        Value::Null,
                        &why,
                    ))
                }
            };
            let failures: Vec<_> = expectation.claims.iter().map(refute).collect();
            if now < expectation.until && failures.iter().any(Option::is_some) {
                self.expectations.push(expectation);
                continue;
            }
            for (claim, failure) in expectation.claims.iter().zip(failures) {
                self.held += usize::from(failure.is_none());
                self.note(
                    super::judge::describe(&expectation, claim),
                    expectation.at,
                    failure,
                );
            }
        }
    }

    fn start_ms(&self) -> f64 {
        self.before.status.as_ref().map_or(0.0, |it| it.t_ms)
    }

    /// Counts run from the start of the game day, as they do from the start of a simulation.
    fn find(&self, now: &Findings, expectation: &Expectation, claim: &Claim) -> Option<Value> {
        use Figure::{Beats, Detected, Downs, Lost, Missed, Mistakes, Restarts, Stalls};
        let count = |findings: &Findings| findings.find(expectation, claim)?.as_u64();
        match (claim, &expectation.subject) {
            (Claim::Between(Downs, ..), Subject::Node(name)) => {
                let own = now
                    .review
                    .incidents
                    .iter()
                    .filter(|it| it.node.as_ref() == Some(name));
                Some(json!(
                    own.filter(|it| it.down && it.t_ms >= self.start_ms())
                        .count()
                ))
            }
            (
                Claim::Between(Beats | Detected | Lost | Missed | Mistakes | Restarts | Stalls, ..),
                _,
            ) => Some(json!(
                count(now)?.saturating_sub(count(&self.before).unwrap_or(0))
            )),
            _ => now.find(expectation, claim),
        }
    }

    fn report(&mut self) -> GameDayReport {
        let unplayed = self
            .steps
            .iter()
            .map(|(at, command)| describe(*at, command));
        let unchecked = (self.expectations.iter()).flat_map(|it| {
            it.claims
                .iter()
                .map(move |claim| super::judge::describe(it, claim))
        });
        self.checks
            .extend(unplayed.chain(unchecked).map(|name| Check {
                name,
                took_ms: 0.0,
                failure: None,
                skipped: true,
            }));
        let last = look(self.server, Depth::Full).unwrap_or_else(|error| {
            self.fail(
                "read the scorecard".into(),
                self.clock.now(),
                &format!("{error:#}"),
            );
            Findings::default()
        });
        // Two readings of the server's clock can differ by the time that an answer takes.
        let start_ms = self.start_ms();
        let is_earlier = |card: &FaultScore| {
            let same = |it: &FaultScore| {
                it.node == card.node
                    && (it.began_ms - card.began_ms).abs() < LOOK_EVERY.as_millis_f64()
            };
            card.began_ms < start_ms - LOOK_EVERY.as_millis_f64()
                || self.before.review.faults.iter().any(same)
        };
        let mut faults = last.review.faults;
        faults.retain(|card| !is_earlier(card));
        for card in &mut faults {
            card.began_ms = (card.began_ms - start_ms).max(0.0);
            card.ended_ms = card.ended_ms.map(|ended| ended - start_ms);
        }
        GameDayReport {
            status: last.status.unwrap_or_default(),
            faults,
            failed: std::mem::take(&mut self.failed),
            held: self.held,
            checks: std::mem::take(&mut self.checks),
            took_ms: self.clock.now().as_millis_f64(),
        }
    }
}

/// Even a panic leaves no fault behind.
impl Drop for GameDay<'_> {
    fn drop(&mut self) {
        self.recover();
    }
}
