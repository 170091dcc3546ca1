//! One service. It has no beats: its state follows from its agent's reports and its host's state.

use super::analytics::degraded::{Failures, Reading, Sensitivity, Slowness, Test};
use super::analytics::{CheckTally, Downs, Latencies, Seen, Strip};
use super::context::Context;
use super::faults::{Faults, Subject};
use super::node::Node;
use super::results::Results;
use crate::model::cause::{Cause, Evidence, Incident};
use crate::model::change::{NodeChange, StateChange};
use crate::model::condition::{CheckResults, Health, ServiceReport};
use crate::model::diagnosis::{Diagnosis, Finding};
use crate::model::event::{Event, State};
use crate::model::fault::Notice;
use crate::model::id::{Incarnation, Labels, Name, NodeId, NodeKind};
use crate::model::input::{Output, RememberedService, Vote};
use crate::model::service::{self, Reported, UNREPORTED_AFTER};
use crate::model::trouble::is_trouble;
use crate::model::view::{Counted, NodeStatus};
use crate::text::printable;
use crate::time::{Moment, Span};

#[derive(Clone)]
pub struct Service {
    pub id: NodeId,
    pub host: NodeId,
    pub name: Name,
    /// This is its name without the host's.
    pub own_name: Name,
    pub expected: bool,
    pub maintained_until: Moment,
    /// Time alone does not forget it before this.
    pub kept_until: Moment,
    pub check_times: Latencies,
    /// The next times that its agent sends began before it was restarted or came back.
    expects_old_times: bool,
    labels: Labels,

    state: State,
    finding: Finding,
    since: Moment,
    /// How long it had been in that state when this run of the monitor began.
    earlier_lasted: Span,
    reported: Reported,
    /// The host's incarnation that `reported` is from.
    incarnation: Option<Incarnation>,
    /// The report as it came, if it came in this run.
    report: Option<ServiceReport>,
    /// When the stall began, and how long it may last.
    stall: Option<(Moment, Span)>,
    /// Since when its host has been heard without a word of it.
    unreported_since: Option<Moment>,

    /// The last vote, less its event.
    voted: Option<Vote>,
    faults: Faults,
    /// An injected fault can explain its present trouble.
    is_injected: bool,
    incident: Option<Incident>,
    restarts: u64,
    downs: Downs,
    recent_restarts: Downs,
    slowness: Slowness,
    failures: Failures,
    /// How many checks have failed since the last that passed.
    failed_in_a_row: u64,
    checks: CheckTally,
    strip: Strip,
}

impl Service {
    pub fn new(cx: &Context, id: NodeId, host: &Node, own_name: Name, name: Name) -> Self {
        Self {
            id,
            host: host.id,
            name,
            own_name,
            expected: false,
            maintained_until: Moment::ZERO,
            kept_until: Moment::ZERO,
            check_times: Latencies::default(),
            expects_old_times: false,
            labels: Labels::default(),
            state: State::Unseen,
            finding: Finding::default(),
            since: cx.now,
            earlier_lasted: Span::ZERO,
            reported: Reported::nothing(host.name.clone()),
            incarnation: None,
            report: None,
            stall: None,
            unreported_since: None,
            voted: None,
            faults: Faults::default(),
            is_injected: false,
            incident: None,
            restarts: 0,
            downs: Downs::default(),
            recent_restarts: Downs::default(),
            slowness: Slowness::default(),
            failures: Failures::default(),
            failed_in_a_row: 0,
            checks: CheckTally::default(),
            strip: Strip::default(),
        }
    }

    pub fn labels(&self) -> &Labels {
        &self.labels
    }

    pub fn faults(&self) -> &Faults {
        &self.faults
    }

    pub fn subject(&self) -> Subject<'_> {
        let (id, name, host) = (self.id, &self.name, Some(&self.reported.host));
        Subject { id, name, host }
    }

    pub fn event(&self, cx: &Context, change: NodeChange) -> Event {
        self.subject().event(cx, change)
    }

    fn change_faults(&mut self, change: impl FnOnce(&mut Faults, Subject<'_>)) {
        let mut faults = std::mem::take(&mut self.faults);
        change(&mut faults, self.subject());
        self.faults = faults;
    }

    pub fn hear_notice(
        &mut self,
        cx: &Context,
        out: &mut Results,
        notice: &Notice,
        origin: Option<&str>,
    ) {
        self.change_faults(|faults, node| _ = faults.hear(cx, out, node, notice, origin));
    }

    /// Its host's agent has undone every fault.
    pub fn end_faults(&mut self, cx: &Context, out: &mut Results) {
        self.change_faults(|faults, node| faults.end(cx, out, node, None, |_, _| true));
    }

    pub fn reset(&mut self) {
        self.check_times = Latencies::default();
        self.downs = Downs::default();
        self.recent_restarts = Downs::default();
        self.slowness = Slowness::default();
        self.failures = Failures::default();
    }

    /// The times of the checks that a process failed as it went say nothing of the one that runs now.
    fn forget_check_times(&mut self) {
        self.check_times = Latencies::default();
        self.expects_old_times = true;
    }

    /// The buckets are as (microseconds, count).
    pub fn note_check_times(&mut self, now: Moment, buckets: &[(u32, u32)]) {
        if !std::mem::take(&mut self.expects_old_times) {
            self.check_times.add(now, buckets);
        }
        // A service's checks may differ widely, so only the slowest can be held against its past.
        let slowest = buckets.iter().map(|&(micros, _)| micros).max();
        if let Some(micros) = slowest.filter(|_| self.state == State::Up) {
            self.slowness.note(Span::from_micros(micros.into()));
        }
    }

    pub fn note_check_results(&mut self, cx: &Context, out: &mut Results, results: CheckResults) {
        for has_failed in results.failures() {
            if has_failed {
                self.failed_in_a_row += 1;
                continue;
            }
            let run = std::mem::take(&mut self.failed_in_a_row);
            self.failures.note(run, Sensitivity::CHECKS);
            // A second failure in a row brought it down, and so counts as an outage.
            self.checks.add(run + 1, u64::from(run == 1));
        }
        let longest_check = self
            .report
            .as_ref()
            .map_or(Span::ZERO, |report| report.bound);
        if let Some(count) = self.checks.take_due(cx.now, longest_check) {
            out.emit(self.event(cx, NodeChange::Checks(count)));
        }
    }

    pub fn reading(&self, now: Moment, test: Test) -> Option<Reading> {
        match test {
            Test::Slow if self.state.counts() => self.slowness.reading(),
            Test::Restarting => Some(self.recent_restarts.reading(now)),
            Test::Flaky => {
                let gone = if self.state.counts() {
                    Span::ZERO
                } else {
                    self.lasted(now)
                };
                self.failures
                    .reading(gone, self.report.as_ref()?.check_every)
            }
            _ => None,
        }
    }

    /// Whether its row would be notable, leaving aside how it compares with its peers.
    pub fn is_notable(&self, now: Moment) -> bool {
        self.state.is_notable(self.expected)
            || self.maintained_until > now
            || !self.faults.is_empty()
            || self.downs.is_flapping(now)
    }

    pub fn counted(&self) -> Option<Counted> {
        Counted::new(self.state, &self.labels, true)
    }

    pub fn vote(&self) -> Vote {
        Vote {
            node: self.name.clone(),
            kind: NodeKind::Service,
            state: Some(self.state),
            labels: self.labels.clone(),
            incarnation: self.incarnation,
            age: Span::ZERO,
            monitors: Vec::new(),
            suspected_by: service::suspected_by(self.state),
            timeout: None,
            excused: false,
            event: None,
            finding: self.finding.clone(),
            service: Some(Box::new(self.reported.clone())),
            mesh: None,
            is_minor: false,
        }
    }

    /// Brings it up to date with its host, its agent's latest report and the time, and tells of any change.
    pub fn follow(&mut self, cx: &Context, out: &mut Results, host: &Node) {
        let identity = service::identify(&host.name, host.labels(), &self.own_name);
        let labels = identity.map_or_else(|_| self.labels.clone(), |(_, labels)| labels);
        if self.labels != labels || self.voted.is_none() {
            (out.groups).admit(cx.now, self.id, NodeKind::Service, &self.name, &labels);
            self.labels = labels;
        }
        self.change_faults(|faults, node| faults.end(cx, out, node, None, |_, end| end <= cx.now));
        let agent = host.liveness().judged_incarnation();
        if self.incarnation.is_some_and(|it| Some(it) != agent)
            || host.liveness().state() == State::Left
        {
            self.change_faults(|faults, node| faults.end_real(cx, out, node));
        }
        self.read_report(cx, out, host);
        if self.stall_ends(cx) <= cx.now {
            (self.reported.state, self.stall) = (State::Down, None);
        }

        let liveness = host.liveness();
        let reported = Some(&self.reported);
        let reported = reported.filter(|_| self.incarnation == liveness.judged_incarnation());
        let verdict = service::under_host(reported, liveness.state(), liveness.finding().diagnosis);
        let event = verdict.and_then(|(state, finding)| {
            self.judge_injection(cx, host, state, &finding);
            self.enter(cx, out, state, finding)
        });
        self.is_injected &= self.state != State::Up;
        self.publish(cx, out, event);
    }

    /// Call it before the service enters this state.
    fn judge_injection(&mut self, cx: &Context, host: &Node, state: State, finding: &Finding) {
        // A fault's effect is told a moment after it, by when a short fault may be over.
        let start = cx.now
            - self
                .report
                .as_ref()
                .map_or(Span::ZERO, |report| report.bound);
        let is_explained = match finding.diagnosis {
            _ if state == State::Up => return,
            Some(Diagnosis::HostDown) | None => host.is_injected(cx),
            Some(own) => [&self.faults, host.faults()]
                .iter()
                .any(|faults| faults.explain_diagnosis(start, own)),
        };
        let is_new_failure = finding.explains_more_than(&self.finding);
        self.is_injected = is_explained || (self.is_injected && !is_new_failure);
    }

    fn read_report(&mut self, cx: &Context, out: &mut Results, host: &Node) {
        let (session, liveness) = (host.judged_session(cx), host.liveness());
        let mut reports = session.into_iter().flat_map(|session| session.services());
        let incarnation = liveness.judged_incarnation();
        if let Some((revision, report)) = reports.find(|(_, it)| it.name == self.own_name) {
            self.unreported_since = None;
            let is_known = (self.incarnation, self.reported.revision) == (incarnation, revision);
            if !is_known || self.report.is_none() {
                self.take_report(cx, out, host, revision, report);
            }
        } else if !liveness.state().counts() || self.is_given_up(incarnation) {
            self.unreported_since = None;
        } else if self.unreported_ends(cx) <= cx.now {
            let conditions = session.and_then(|session| session.conditions.as_ref());
            // An agent that stops watching a dead service has not brought it back.
            let was_lost = matches!(self.reported.state, State::Down | State::Unknown);
            self.reported = Reported::missing(host.name.clone());
            if conditions.is_some_and(|conditions| conditions.is_complete) && !was_lost {
                self.reported.state = State::Left;
                self.reported.finding = Finding::new(None, "its agent no longer watches it");
            }
            (self.incarnation, self.report) = (incarnation, None);
            (self.stall, self.unreported_since) = (None, None);
        } else {
            self.unreported_since.get_or_insert(cx.now);
        }
    }

    fn is_given_up(&self, incarnation: Option<Incarnation>) -> bool {
        (self.incarnation, self.reported.revision) == (incarnation, 0)
    }

    fn take_report(
        &mut self,
        cx: &Context,
        out: &mut Results,
        host: &Node,
        revision: u32,
        report: &ServiceReport,
    ) {
        let incarnation = host.liveness().judged_incarnation();
        if incarnation == self.incarnation && report.restarts > self.reported.restarts {
            self.restarts += u64::from(report.restarts - self.reported.restarts);
            self.recent_restarts.note(cx.now);
            self.forget_check_times();
            out.groups.excuse(self.id);
            if let Some(incident) = &mut self.incident {
                incident.evidence.restarted = true;
            }
            let injected = self.is_injected || self.faults.crashed_since(self.since);
            out.emit(self.event(cx, NodeChange::Restarted { injected }));
        }
        let (mut state, diagnosis) = match report.health {
            Health::Pending => (State::Unseen, None),
            Health::Passing => (State::Up, None),
            Health::FailedOnce => (State::Suspect, Some(Diagnosis::Failing)),
            Health::FailedAgain => (State::Down, Some(Diagnosis::Failing)),
            Health::Stalled => (State::Suspect, Some(Diagnosis::Stalled)),
            Health::Exited | Health::ExitedWithAgent => (State::Down, Some(Diagnosis::Exited)),
            Health::Stopped => (State::Left, None),
        };
        // Only a check that passes lifts a `down`. Milder trouble, or a new agent's first look, does not.
        let was_down = self.reported.state == State::Down
            || (self.state == State::Down && self.finding.diagnosis != Some(Diagnosis::HostDown));
        if state == State::Suspect && was_down {
            state = State::Down;
        }
        let timeout = host.liveness().verdict().timeout();
        self.stall = (report.health == Health::Stalled && state == State::Suspect)
            .then(|| self.stall.unwrap_or((cx.now, timeout)));
        // A suspect counts as alive, which only one that was seen to work may do.
        if state == State::Suspect && !self.state.counts() {
            state = State::Unseen;
        }
        self.reported = Reported {
            host: host.name.clone(),
            revision,
            restarts: report.restarts,
            state,
            finding: match state {
                State::Up => Finding::default(),
                State::Unseen if diagnosis.is_none() => Finding::default(),
                _ => Finding::new(diagnosis, printable(&report.detail)),
            },
            outlasts_host: report.health == Health::ExitedWithAgent,
        };
        (self.incarnation, self.report) = (incarnation, Some(report.clone()));
    }

    /// Gives the event if its state changed.
    fn enter(
        &mut self,
        cx: &Context,
        out: &mut Results,
        state: State,
        finding: Finding,
    ) -> Option<Event> {
        let is_own_trouble = matches!(state, State::Suspect | State::Down)
            && finding.diagnosis != Some(Diagnosis::HostDown);
        let is_rediagnosed = finding.diagnosis != self.finding.diagnosis;
        let injected = self.is_injected;
        self.finding = finding;
        let ended = self.open_incident(cx).filter(|_| !is_own_trouble);
        if let Some(mut incident) = ended.clone() {
            incident.evidence.returned = state == State::Up;
            incident.cause = if incident.evidence.restarted {
                Cause::Restart
            } else {
                Cause::Unknown
            };
            self.incident = None;
            out.file_incident(incident);
        } else if is_own_trouble {
            self.note_trouble(cx, state, injected);
        }
        if state == self.state {
            if state == State::Down && is_rediagnosed {
                let diagnosis = self.finding.diagnosis;
                let event = self.event(
                    cx,
                    NodeChange::Diagnosed {
                        diagnosis,
                        injected,
                    },
                );
                out.emit(event.explained(self.finding.detail.clone()));
            }
            return None;
        }
        let unwell = ended.or_else(|| self.open_incident(cx));
        let change = NodeChange::State(StateChange {
            from: Some(self.state),
            to: state,
            silence_ms: unwell.map(|incident| incident.silence_ms),
            cause: None,
            diagnosis: self.finding.diagnosis,
            injected,
        });
        let event = self
            .event(cx, change)
            .explained(self.finding.detail.clone());
        if state == State::Down && is_own_trouble {
            self.downs.note(cx.now);
        }
        if state == State::Up && self.state == State::Down {
            self.forget_check_times();
        }
        self.strip = self.strip_to(cx.now);
        (self.state, self.since, self.earlier_lasted) = (state, cx.now, Span::ZERO);
        out.emit(event.clone());
        Some(event)
    }

    fn note_trouble(&mut self, cx: &Context, state: State, injected: bool) {
        let now_ms = cx.now.as_millis_f64();
        let incident = self.incident.get_or_insert_with(|| Incident {
            monitor: None,
            unheard: Vec::new(),
            node: Some(self.name.clone()),
            time: cx.wall_time(),
            t_ms: now_ms,
            heard_ms: now_ms,
            silence_ms: 0.0,
            cause: Cause::Silent,
            down: false,
            injected,
            evidence: Evidence::default(),
            host: Some(self.reported.host.clone()),
            finding: Finding::default(),
        });
        if !incident.finding.explains_more_than(&self.finding) {
            incident.finding = self.finding.clone();
            incident.injected = injected;
        }
        if state == State::Down && !std::mem::replace(&mut incident.down, true) {
            (incident.time, incident.t_ms) = (cx.wall_time(), now_ms);
        }
    }

    pub fn open_incident(&self, cx: &Context) -> Option<Incident> {
        let mut incident = self.incident.clone()?;
        let began = Moment::ZERO + Span::from_millis_f64(incident.heard_ms);
        incident.silence_ms = cx.now.since(began).as_millis_f64();
        Some(incident)
    }

    fn publish(&mut self, cx: &Context, out: &mut Results, event: Option<Event>) {
        let vote = self.vote();
        let suspected_by = vote.suspected_by;
        if self.voted.as_ref() != Some(&vote) {
            self.voted = Some(vote.clone());
            // Its agent saw it fail, so a group that was untrusted meanwhile was right.
            let excused = event
                .as_ref()
                .is_some_and(|it| it.from() == Some(State::Down));
            if excused {
                out.groups.excuse(self.id);
            }
            out.outputs.push(Output::Vote(Box::new(Vote {
                event: event.map(Box::new),
                excused,
                ..vote
            })));
            out.groups.set(cx.now, self.id, self.state, suspected_by);
        }
        self.faults.close_cards(cx, out, cx.now);
        self.score(cx, out);
    }

    pub fn score(&mut self, cx: &Context, out: &mut Results) {
        let seen = Seen {
            state: self.state,
            heard: if self.state == State::Up {
                cx.now
            } else {
                self.since
            },
            suspected_by: 0,
        };
        self.faults.score(cx, out, seen);
    }

    fn stall_ends(&self, cx: &Context) -> Moment {
        let ends = |(began, timeout)| cx.guard.fair_start(began, Span::ZERO) + timeout;
        self.stall.map_or(Moment::NEVER, ends)
    }

    fn unreported_ends(&self, cx: &Context) -> Moment {
        let ends = |since| cx.guard.fair_start(since, Span::ZERO) + UNREPORTED_AFTER;
        self.unreported_since.map_or(Moment::NEVER, ends)
    }

    /// One that its agent still names stays for as long as its host does.
    pub fn forgotten_at(&self, cx: &Context) -> Moment {
        if self.expected || self.reported.revision > 0 {
            Moment::NEVER
        } else {
            (self.since + (cx.settings.forget_after - self.earlier_lasted)).max(self.kept_until)
        }
    }

    pub fn is_reported(&self) -> bool {
        self.reported.revision > 0
    }

    pub fn next_deadline(&self, cx: &Context) -> Moment {
        let verdict = self.stall_ends(cx).min(self.unreported_ends(cx));
        verdict
            .min(self.faults.next_change())
            .min(self.forgotten_at(cx))
    }

    /// Files its incident and scorecards, since it is about to be forgotten.
    pub fn file_everything(&mut self, cx: &Context, out: &mut Results) {
        if let Some(incident) = self.open_incident(cx) {
            out.file_incident(incident);
        }
        self.end_faults(cx, out);
        self.faults.close_cards(cx, out, Moment::NEVER);
    }

    pub fn remembered(&self, cx: &Context) -> RememberedService {
        RememberedService {
            name: self.own_name.clone(),
            state: self.state,
            finding: self.finding.clone(),
            lasted: self.lasted(cx.now),
            maintenance_left: self.maintained_until.since(cx.now),
            incarnation: self.incarnation,
            reported: self.reported.clone(),
            faults: self.faults.remembered(cx.now),
        }
    }

    /// After a restart only `down` and `left` hold, since good news may have gone stale meanwhile.
    pub fn restore(
        &mut self,
        cx: &Context,
        out: &mut Results,
        was: &RememberedService,
        goes_on: bool,
    ) {
        let holds = |state| goes_on || matches!(state, State::Down | State::Left);
        self.maintained_until = cx.now + was.maintenance_left;
        if holds(was.reported.state) {
            (self.incarnation, self.reported) = (was.incarnation, was.reported.clone());
        }
        if !goes_on {
            self.change_faults(|faults, node| faults.recall(cx, out, node, &was.faults));
        }
        if was.state == State::Left {
            (self.state, self.finding) = (was.state, was.finding.clone());
        } else if holds(was.state) {
            self.enter(cx, out, was.state, was.finding.clone());
        }
        if self.state == was.state {
            self.earlier_lasted = was.lasted;
        }
    }

    fn lasted(&self, now: Moment) -> Span {
        now.since(self.since) + self.earlier_lasted
    }

    fn strip_to(&self, now: Moment) -> Strip {
        let mut strip = self.strip;
        let percent = match self.state {
            State::Up => 1,
            State::Suspect => 75,
            State::Down => u8::MAX,
            _ => 0,
        };
        strip.fill(self.since, now, percent);
        strip
    }

    /// `host` is its host's status.
    pub fn status(&self, cx: &Context, host: &NodeStatus) -> NodeStatus {
        let (state, lasted) = (self.state, self.lasted(cx.now));
        let maintenance = self.maintained_until.since(cx.now);
        let report = self.report.as_ref();
        let is_checked = host.state.counts() && !matches!(state, State::Left | State::Unknown);
        let passing = report.filter(|it| state == State::Up && !it.detail.is_empty());
        NodeStatus {
            kind: NodeKind::Service,
            host: Some(host.name.clone()),
            state,
            diagnosis: self.finding.diagnosis,
            detail: self.finding.detail.clone(),
            state_ms: lasted.as_millis_f64(),
            trouble: is_trouble(state, lasted, self.expected, cx.settings.grace),
            restarts: self.restarts,
            interval_ms: report.map_or(0.0, |it| it.check_every.as_millis_f64()),
            timeout_ms: host.timeout_ms,
            suspicion: f64::from(state == State::Down),
            bound_ms: host.bound_ms + report.map_or(0.0, |it| it.bound.as_millis_f64()),
            check_ms: (is_checked && !self.check_times.is_empty())
                .then(|| self.check_times.recent()),
            strip: self.strip_to(cx.now).cells(cx.now),
            labels: self.labels.clone(),
            faults: self.faults.active(cx.now),
            injected: self.is_injected,
            real_faults: host.real_faults.clone(),
            expected: self.expected,
            flapping: self.downs.is_flapping(cx.now),
            maintenance_ms: (!maintenance.is_zero()).then(|| maintenance.as_millis_f64()),
            hint: passing.map(|it| printable(&it.detail).into_owned()),
            ..NodeStatus::unseen(self.name.clone())
        }
    }
}
