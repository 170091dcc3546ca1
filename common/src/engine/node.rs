//! One node: it passes evidence to liveness and analytics, and makes their changes known.

use std::net::SocketAddr;
use std::sync::Arc;

use super::analytics::{Analytics, Seen, opinions};
use super::context::Context;
use super::detectors::{Growth, Learnt, Opinion};
use super::faults::{Faults, Subject};
use super::liveness::{Arrival, Gap, Liveness, ProbeKind, Transition};
use super::results::Results;
use super::sessions::Session;
use crate::detector::Bank;
use crate::model::cause::{Cause, Incident};
use crate::model::change::{NodeChange, StateChange};
use crate::model::event::{Event, State};
use crate::model::fault::{FaultKind, Notice};
use crate::model::id::{Incarnation, Labels, Name, NodeId, NodeKind, PeerId};
use crate::model::input::{
    LifelineNews, LifelineRequest, Output, Remembered, Request, TargetNews, Vote,
};
use crate::model::mesh::{MeshReport, MeshVote};
use crate::model::message::{Beat, Probe, Profile, Report};
use crate::model::wording;
use crate::time::{Moment, Span};

/// The slowest that a node is asked to beat, as a multiple of its own interval.
const MAX_PACE: f64 = 8.0;

/// What is known of an agent that runs with `--mesh`. It outlasts the session, as a cut may.
#[derive(Clone)]
pub struct MeshMember {
    pub address: SocketAddr,
    pub incarnation: Incarnation,
    pub report: Arc<MeshReport>,
    reported: Moment,
}

#[derive(Clone)]
pub struct Node {
    pub id: NodeId,
    pub name: Name,
    pub expected: bool,
    pub maintained_until: Moment,
    pub analytics: Analytics,
    /// It has voted since its services last looked at it.
    pub has_news_for_services: bool,
    liveness: Liveness,
    faults: Faults,
    labels: Labels,
    mesh: Option<Box<MeshMember>>,
    /// The interval that the agent was started with, before any change of pace.
    configured_interval: Span,
    /// The detectors that suspected it in the last vote. None if a vote is due in any case.
    voted: Option<u32>,
    /// The start of the latest silence that a fault has enforced, which outlasts that fault's scorecard.
    silenced_from: Option<Moment>,
    /// Time alone does not forget it before this.
    pub kept_until: Moment,
}

impl Node {
    pub fn new(cx: &Context, id: NodeId, name: Name) -> Self {
        let liveness = Liveness::new(cx, id);
        Self {
            id,
            analytics: Analytics::new(cx, (id, &name), &liveness),
            name,
            expected: false,
            maintained_until: Moment::ZERO,
            has_news_for_services: false,
            faults: Faults::default(),
            labels: Labels::default(),
            mesh: None,
            configured_interval: liveness.interval(),
            voted: None,
            silenced_from: None,
            kept_until: Moment::ZERO,
            liveness,
        }
    }

    pub fn liveness(&self) -> &Liveness {
        &self.liveness
    }

    pub fn faults(&self) -> &Faults {
        &self.faults
    }

    pub fn labels(&self) -> &Labels {
        &self.labels
    }

    pub fn mesh(&self) -> Option<&MeshMember> {
        self.mesh
            .as_deref()
            .filter(|_| self.liveness.state() != State::Left)
    }

    /// Takes up what the session of the judged agent now says of the mesh.
    pub fn follow_mesh(&mut self, cx: &Context, out: &mut Results) {
        let Some(session) = self.judged_session(cx) else {
            return;
        };
        let incarnation = session.profile.incarnation;
        let known = self.mesh.take();
        let same = known.as_ref().filter(|it| it.incarnation == incarnation);
        // A new session of the same agent has yet to repeat its report.
        self.mesh = session.mesh().or(same.map(|it| &it.report)).map(|report| {
            Box::new(MeshMember {
                address: SocketAddr::new(session.address.ip().to_canonical(), report.port),
                incarnation,
                report: Arc::clone(report),
                reported: same
                    .filter(|it| it.report == *report)
                    .map_or(cx.now, |it| it.reported),
            })
        });
        let place = |it: &MeshMember| (it.address, it.incarnation);
        let (before, after) = (known.as_deref(), self.mesh.as_deref());
        out.pairs_are_outdated |= before.map(place) != after.map(place);
        if before.map(|it| &it.report) != after.map(|it| &it.report) {
            self.voted = None;
        }
    }

    fn mesh_vote(&self) -> Option<MeshVote> {
        let (member, liveness) = (self.mesh()?, &self.liveness);
        let is_heard = matches!(liveness.state(), State::Up | State::Conflict);
        // A real fault holds back its beats and not its reports.
        let came_in_silence = member.reported > liveness.heard() + liveness.interval() * 5 / 2;
        Some(MeshVote {
            report: Arc::clone(&member.report),
            is_current: is_heard
                || (came_in_silence && self.faults.at_work_since(liveness.heard())),
        })
    }

    /// A peer's report has begun or ceased to say that it hears this node.
    pub fn set_witnessed(&mut self, exist: bool) {
        self.liveness.set_witnessed(exist);
        // The paths learn of a host that has no report of its own from its next vote.
        self.voted = self.voted.filter(|_| self.mesh.is_some());
    }

    pub fn hear_reached(&mut self, cx: &Context, asked: Moment) {
        self.liveness.hear_reached(cx, asked);
    }

    pub fn profile<'a>(&self, cx: &'a Context) -> Option<&'a Profile> {
        Some(&self.session(cx)?.profile)
    }

    pub fn session<'a>(&self, cx: &'a Context) -> Option<&'a Session> {
        cx.sessions.get(self.liveness.peer()?)
    }

    pub fn opinions(&self) -> impl Iterator<Item = Opinion<'_>> {
        opinions(&self.liveness, &self.analytics.compared)
    }

    /// The detectors that run on every node.
    pub fn banks(&self) -> [&Bank; 2] {
        [
            self.liveness.detector(),
            &self.analytics.compared.everywhere,
        ]
        .map(|it| it.bank())
    }

    /// None for a detector that does not run on it now.
    pub fn opinion(&self, detector: usize) -> Option<Opinion<'_>> {
        self.opinions().find(|it| it.index == detector)
    }

    /// Whether its row would be notable, leaving aside how it compares with its peers.
    pub fn is_notable(&self, cx: &Context) -> bool {
        self.liveness.state().is_notable(self.expected)
            || self.maintained_until > cx.now
            || !self.faults.is_empty()
            || self.analytics.recent.downs.is_flapping(cx.now)
            || (cx.detectors.adaptive.and_then(|it| self.opinion(it)))
                .is_some_and(Opinion::is_capped)
    }

    pub fn take_interest(&mut self, cx: &Context) {
        self.analytics.take_interest(cx, &self.liveness);
    }

    pub fn unsettled_incidents(&self, cx: &Context) -> Vec<Incident> {
        self.analytics
            .incidents
            .unsettled(cx, &self.liveness, self.is_injected(cx))
    }

    pub fn subject(&self) -> Subject<'_> {
        let (id, name, host) = (self.id, &self.name, None);
        Subject { id, name, host }
    }

    pub fn event(&self, cx: &Context, change: NodeChange) -> Event {
        self.subject().event(cx, change)
    }

    /// The session of the agent that its state is about.
    pub fn judged_session<'a>(&self, cx: &'a Context) -> Option<&'a Session> {
        let session = self.session(cx)?;
        (Some(session.profile.incarnation) == self.liveness.judged_incarnation()).then_some(session)
    }

    pub fn vote(&self, cx: &Context) -> Vote {
        Vote {
            node: self.name.clone(),
            kind: self.liveness.kind(),
            state: Some(self.liveness.state()),
            labels: self.labels.clone(),
            incarnation: self.liveness.judged_incarnation(),
            age: self.liveness.age(cx.now),
            monitors: self
                .profile(cx)
                .map(|it| it.monitors.clone())
                .unwrap_or_default(),
            suspected_by: self.doubted_by(),
            timeout: self
                .liveness
                .awaits_beats()
                .then(|| self.liveness.verdict_time(cx)),
            excused: false,
            event: None,
            finding: self.liveness.finding_to_remember(),
            service: None,
            mesh: self.mesh_vote(),
            is_minor: false,
        }
    }

    pub fn learnt(&self, cx: &Context) -> Vec<(String, f64)> {
        let verdict = self.liveness.detector().learnt(cx);
        let compared = self
            .analytics
            .compared
            .sets()
            .flat_map(|set| set.learnt(cx));
        verdict.chain(compared).collect()
    }

    pub fn remembered(&self, cx: &Context) -> Remembered {
        let liveness = &self.liveness;
        Remembered {
            name: self.name.clone(),
            kind: liveness.kind(),
            labels: self.labels.clone(),
            state: match liveness.state() {
                // It was heard in an earlier run, and has yet to open a session in this one.
                State::Unseen if liveness.awaits_beats() => State::Unknown,
                state => state,
            },
            interval: liveness.interval(),
            incarnation: liveness.incarnation(),
            silence: liveness.silence(cx.now),
            lasted: Some(liveness.lasted(cx.now)),
            maintenance_left: self.maintained_until.since(cx.now),
            learnt: self.learnt(cx),
            faults: self.faults.remembered(cx.now),
            finding: liveness.finding_to_remember(),
        }
    }

    pub fn restore(&mut self, cx: &Context, out: &mut Results, was: &Remembered, goes_on: bool) {
        self.relabel(cx, out, &was.labels);
        self.maintained_until = cx.now + was.maintenance_left;
        self.liveness.restore(cx, was, goes_on);
        if !goes_on {
            self.change_faults(cx, |faults, node| faults.recall(cx, out, node, &was.faults));
        }
        self.analytics
            .compared
            .restart(cx, self.liveness.interval(), &was.learnt);
    }

    pub fn open_session(&mut self, cx: &Context, peer: PeerId, incarnation: Incarnation) {
        // The pull detectors start afresh, and must first be charted as they stood.
        self.analytics.draw(cx, &self.liveness);
        self.liveness.open_session(cx, peer, incarnation);
    }

    pub fn note_handshake(&mut self, cx: &Context, round_trip: Span) {
        self.liveness.note_handshake(cx.now, round_trip);
    }

    pub fn close_session(&mut self, cx: &Context, peer: PeerId) {
        self.liveness.close_session(cx, peer);
    }

    pub fn take_profile(&mut self, cx: &Context, out: &mut Results) {
        if let Some(profile) = self.profile(cx) {
            self.relabel(cx, out, &profile.labels);
            self.follow_mesh(cx, out);
        }
    }

    pub fn hear_unproven(&mut self, cx: &Context, address: SocketAddr) {
        self.liveness.hear_unproven(cx, address);
    }

    pub fn hear_other_version(&mut self, cx: &Context, agent: u8, monitor: u8) {
        self.liveness.hear_other_version(cx, agent, monitor);
        if !self.liveness.awaits_beats() {
            self.analytics.compared.clear_suspicion(u32::MAX);
        }
    }

    pub fn hear_goodbye(&mut self, cx: &Context, peer: PeerId) {
        self.analytics.draw(cx, &self.liveness);
        self.liveness.hear_goodbye(cx, peer);
    }

    pub fn hear_lifeline(&mut self, cx: &Context, peer: PeerId, news: LifelineNews) {
        self.liveness.hear_lifeline(cx, peer, news);
    }

    pub fn hear_report(&mut self, cx: &Context, peer: PeerId, report: &Report) {
        if self.liveness.peer() == Some(peer) {
            self.analytics.note_report(cx.now, report);
        }
    }

    pub fn hear_beat(&mut self, cx: &Context, out: &mut Results, peer: PeerId, beat: &Beat) {
        match self.liveness.measure_beat(cx, peer, beat) {
            Arrival::Ignored => {}
            Arrival::Duplicate => self.analytics.counts.duplicates += 1,
            Arrival::Overtaken => self.analytics.note_overtaken(beat.counter),
            Arrival::Stale { missing } => {
                self.analytics.note_stale(missing);
                self.note_queue();
            }
            Arrival::Newest(gap) => {
                let was_down = self.liveness.state() == State::Down;
                self.end_gap(cx, out, &gap);
                if self.liveness.is_target() {
                    self.count_probes(cx, out, gap.missing, was_down);
                    let (sent, confirming) = (beat.sent, false);
                    self.hear_answer(cx, out, peer, Probe { sent, confirming });
                    self.liveness.await_next_reply(sent);
                }
            }
        }
    }

    fn count_probes(&mut self, cx: &Context, out: &mut Results, missed: u64, was_down: bool) {
        let checks = &mut self.analytics.checks;
        checks.add(missed.saturating_add(1), if was_down { 0 } else { missed });
        if let Some(count) = checks.take_due(cx.now, self.liveness.interval()) {
            out.emit(self.event(cx, NodeChange::Checks(count)));
        }
    }

    pub fn hear_of_target(&mut self, cx: &Context, peer: PeerId, news: &TargetNews) {
        if self.liveness.peer() != Some(peer) {
            return;
        }
        self.analytics.draw(cx, &self.liveness);
        let interval = self.liveness.interval();
        self.liveness.hear_of_target(cx, news);
        let compared = &mut self.analytics.compared;
        if self.liveness.interval() != interval {
            compared.restart(cx, self.liveness.interval(), &[]);
        } else if !self.liveness.awaits_beats() {
            compared.clear_suspicion(u32::MAX);
        }
    }

    /// Whether the monitor probes it, as its config says.
    pub fn is_probed(&self) -> bool {
        self.liveness.is_target() && self.liveness.peer().is_some()
    }

    fn end_gap(&mut self, cx: &Context, out: &mut Results, gap: &Gap) {
        self.follow_transitions(cx, out, Ending::default());
        if gap.sent_apart.is_none() {
            // An agent tells of its faults before its first beat, so the others ended meanwhile.
            let ended = self.faults.recalled_kinds();
            self.end_faults(cx, out, |kind, _| ended.contains(&kind));
        }
        if self.faults.is_empty() {
            self.analytics.compared.lose_interest(cx.now);
        }
        let injected = self.is_injected(cx);
        let (cause, growth) =
            self.analytics
                .end_gap(cx, &self.liveness, gap, injected, &mut out.tallies);
        if let Some(growth) = self.liveness.end_gap(cx, gap).or(growth) {
            self.report_growth(cx, out, &growth, injected);
        }
        if gap.sent_apart.is_none() {
            (self.configured_interval, self.voted) = (self.liveness.interval(), None);
            self.follow_mesh(cx, out);
        }
        let excused = gap.sample.is_none();
        if excused {
            out.groups.excuse(self.id);
        }
        let ending = Ending { cause, excused };
        self.follow_transitions(cx, out, ending);
        self.publish(cx, out, None, excused);
    }

    /// Gives the cause of the silence, if beats that come too late are that.
    fn note_queue(&mut self) -> Option<Cause> {
        self.analytics
            .incidents
            .note_stale(self.liveness.stale_by()?);
        Some(Cause::PathDelay)
    }

    fn report_growth(&self, cx: &Context, out: &mut Results, growth: &Growth, injected: bool) {
        let detail = wording::threshold_growth(growth.from, growth.to, growth.is_capped);
        out.emit(
            self.event(cx, NodeChange::Threshold { injected })
                .explained(detail),
        );
        if let Some(peer) = self
            .liveness
            .peer()
            .filter(|_| cx.settings.follow_threshold)
        {
            let pace = growth
                .factor(cx, self.configured_interval)
                .clamp(1.0, MAX_PACE);
            // The margin keeps a rounded threshold from asking for one step less.
            out.request(peer, Request::Pace((pace + 1e-3) as u32));
        }
    }

    pub fn hear_answer(&mut self, cx: &Context, out: &mut Results, peer: PeerId, probe: Probe) {
        if let Some(trip) = self.liveness.measure_answer(cx, peer, probe) {
            let injected = self.faults.at_work_since(trip.waiting_since);
            self.analytics
                .end_round_trip(cx, &self.liveness, &trip, injected, &mut out.tallies);
            self.liveness.end_round_trip(cx, &trip);
        }
    }

    pub fn send_probe(&mut self, cx: &Context, out: &mut Results, kind: ProbeKind) {
        if let Some((peer, request)) = self.liveness.send_probe(cx, kind) {
            out.probes.sent += u64::from(matches!(
                request,
                Request::Probe { .. } | Request::ProbeTarget
            ));
            out.request(peer, request);
        }
    }

    pub fn hear_notice(
        &mut self,
        cx: &Context,
        out: &mut Results,
        notice: &Notice,
        origin: Option<&str>,
    ) {
        let began = self.change_faults(cx, |it, node| it.hear(cx, out, node, notice, origin));
        if began && origin.is_none() && self.faults.silence_the_node() {
            self.liveness.await_beats(cx);
        }
    }

    fn end_faults(
        &mut self,
        cx: &Context,
        out: &mut Results,
        chosen: impl Fn(FaultKind, Moment) -> bool,
    ) {
        self.change_faults(cx, |faults, node| faults.end(cx, out, node, None, chosen));
    }

    /// Every change to its faults goes through here, so that the verdict knows what they excuse.
    fn change_faults<T>(
        &mut self,
        cx: &Context,
        change: impl FnOnce(&mut Faults, Subject<'_>) -> T,
    ) -> T {
        let was_silenced = self.faults.silence_the_node();
        let (id, name, host) = (self.id, &self.name, None);
        let result = change(&mut self.faults, Subject { id, name, host });
        match self.faults.silence_the_node() {
            true => self.liveness.excuse_until(Moment::NEVER),
            false if was_silenced => {
                self.liveness.excuse_until(cx.now);
                self.silenced_from = Some(self.liveness.heard());
            }
            false => {}
        }
        self.liveness.set_faked(cx, self.faults.any_is_faked());
        if !self.faults.is_empty() {
            self.take_interest(cx);
        }
        result
    }

    pub fn unlearn(&mut self, cx: &Context, out: &mut Results) {
        self.analytics.unlearn(cx, &self.liveness);
        self.liveness.unlearn(cx);
        let is_slowed = self.liveness.interval() != self.configured_interval;
        if let Some(peer) = self.liveness.peer().filter(|_| is_slowed) {
            out.request(peer, Request::Pace(1));
        }
    }

    pub fn change_verdict_detector(&mut self, cx: &Context, learnt: &Learnt) {
        self.liveness.change_detector(cx, learnt);
    }

    pub fn change_compared_detectors(&mut self, cx: &Context, learnt: &Learnt) {
        (self.analytics).change_detectors(cx, (self.id, &self.name), &self.liveness, learnt);
    }

    pub fn forgotten_at(&self, cx: &Context) -> Moment {
        if self.expected || self.liveness.state().counts() || self.is_probed() {
            Moment::NEVER
        } else {
            self.liveness
                .silent_for(cx.settings.forget_after)
                .max(self.kept_until)
        }
    }

    /// Files its incidents and scorecards, since it is about to be forgotten.
    pub fn file_everything(&mut self, cx: &Context, out: &mut Results) {
        for incident in self.unsettled_incidents(cx) {
            out.file_incident(incident);
        }
        self.end_faults(cx, out, |_, _| true);
        self.faults.close_cards(cx, out, Moment::NEVER);
    }

    pub fn next_deadline(&self, cx: &Context) -> Moment {
        let (sets, waiting) = (self.analytics.compared.sets(), self.liveness.waiting());
        let compared = sets.fold(Moment::NEVER, |next, set| {
            next.min(set.next_deadline(cx, waiting))
        });
        let filing = self
            .faults
            .next_change()
            .min(self.analytics.incidents.next_settled());
        let verdict = self.liveness.next_deadline(cx).min(self.forgotten_at(cx));
        verdict.min(compared).min(filing)
    }

    pub fn serve_deadlines(&mut self, cx: &Context, out: &mut Results) {
        let waiting = self.liveness.waiting();
        (self.analytics.compared.sets_mut()).for_each(|set| set.serve_deadlines(cx, waiting));
        self.liveness.serve_deadlines(cx, &mut out.probes);
        self.follow_transitions(cx, out, Ending::default());
        self.end_faults(cx, out, |_, ends| ends <= cx.now);
        self.faults.close_cards(cx, out, cx.now);
        while let Some(incident) = self.analytics.incidents.take_settled(cx.now) {
            out.file_incident(incident);
        }
    }

    /// Makes every change known. Call this after any of the methods above.
    pub fn report_changes(&mut self, cx: &Context, out: &mut Results) {
        self.follow_transitions(cx, out, Ending::default());
        self.publish(cx, out, None, false);
    }

    fn suspected_by(&self) -> u32 {
        self.liveness.detector().suspected_by() | self.analytics.compared.suspected_by()
    }

    /// Whether an injected fault can explain its present silence.
    pub fn is_injected(&self, cx: &Context) -> bool {
        self.explains_silence_since(cx, self.liveness.heard())
    }

    fn explains_silence_since(&self, cx: &Context, heard: Moment) -> bool {
        self.silenced_from == Some(heard)
            || self
                .faults
                .explain_silence(heard, cx.now, self.liveness.interval())
    }

    /// Gives the detectors that hubs and groups are to take as suspecting it.
    fn doubted_by(&self) -> u32 {
        // A detector that has yet to give up on a node which was never heard has not seen it alive.
        if self.liveness.state() == State::Down && !self.liveness.has_beaten() {
            u32::MAX
        } else {
            self.suspected_by()
        }
    }

    fn relabel(&mut self, cx: &Context, out: &mut Results, labels: &Labels) {
        self.voted = None;
        if self.labels != *labels {
            self.labels = labels.clone();
            out.pairs_are_outdated |= self.mesh.is_some();
            out.groups
                .admit(cx.now, self.id, NodeKind::Host, &self.name, labels);
        }
    }

    /// Nearly every beat changes nothing, so that case is kept apart and small.
    #[inline]
    fn follow_transitions(&mut self, cx: &Context, out: &mut Results, ending: Ending) {
        if self.liveness.has_transitions() {
            self.tell_transitions(cx, out, ending);
        }
    }

    #[cold]
    fn tell_transitions(&mut self, cx: &Context, out: &mut Results, ending: Ending) {
        for transition in self.liveness.take_transitions() {
            match transition {
                Transition::Adopted { is_new_incarnation } => {
                    self.analytics.compared.clear_suspicion(cx.detectors.pull);
                    self.take_profile(cx, out);
                    if is_new_incarnation {
                        self.analytics.note_new_agent();
                        self.change_faults(cx, |faults, node| faults.end_real(cx, out, node));
                        self.end_faults(cx, out, |kind, _| !kind.acts_on_packets());
                    }
                }
                Transition::Diagnosed => {
                    let finding = self.liveness.finding();
                    self.analytics.incidents.note_finding(&finding);
                    self.voted = None;
                    if self.liveness.state().tells_of(&finding) {
                        let change = NodeChange::Diagnosed {
                            diagnosis: finding.diagnosis,
                            injected: self.is_injected(cx),
                        };
                        out.emit(self.event(cx, change).explained(finding.detail));
                    }
                }
                Transition::LifelineStuck => {
                    if let Some(peer) = self.liveness.peer() {
                        out.request(peer, Request::Lifeline(LifelineRequest::Drop));
                    }
                }
                Transition::Restarted => {
                    self.analytics.counts.restarts += 1;
                    self.analytics.recent.restarts.note(cx.now);
                    let injected = self.faults.crashed_since(self.liveness.heard());
                    out.emit(self.event(cx, NodeChange::Restarted { injected }));
                }
                Transition::State {
                    from,
                    to,
                    heard,
                    detail,
                } => {
                    let injected = self.explains_silence_since(cx, heard);
                    self.note_state(cx, out, (from, to), heard, injected);
                    let (silence, finding) = (cx.now.since(heard), self.liveness.finding());
                    self.analytics.incidents.note_finding(&finding);
                    let tells_silence =
                        ending.cause.is_some() || matches!(to, State::Suspect | State::Down);
                    let change = NodeChange::State(StateChange {
                        from: Some(from),
                        to,
                        silence_ms: tells_silence.then(|| silence.as_millis_f64()),
                        cause: ending
                            .cause
                            .or_else(|| self.note_queue().filter(|_| to == State::Down)),
                        diagnosis: finding.diagnosis,
                        injected,
                    });
                    let event = self.event(cx, change).explained(detail.or(finding.detail));
                    out.emit(event.clone());
                    self.publish(cx, out, Some(event), ending.excused);
                }
            }
        }
    }

    fn note_state(
        &mut self,
        cx: &Context,
        out: &mut Results,
        change: (State, State),
        heard: Moment,
        injected: bool,
    ) {
        let runs_all = self.analytics.compared.all_run_until(cx).is_some();
        if matches!(change.1, State::Suspect | State::Down)
            && (runs_all || out.warming.spend(cx.now))
        {
            self.take_interest(cx);
        }
        let Analytics {
            incidents,
            recent,
            compared,
            ..
        } = &mut self.analytics;
        match change {
            (State::Up, State::Suspect) => incidents.open(cx, &self.name, heard, false, injected),
            (_, State::Down) => {
                incidents.open(cx, &self.name, heard, true, injected);
                recent.downs.note(cx.now);
            }
            (_, State::Left) => {
                compared.clear_suspicion(u32::MAX);
                out.pairs_are_outdated |= self.mesh.is_some();
                if let Some(incident) = incidents.abandon(cx, &self.liveness, injected) {
                    out.file_incident(incident);
                }
                self.end_faults(cx, out, |_, _| true);
            }
            _ => {}
        }
    }

    /// Tells hubs, groups and scorecards of any change.
    #[inline]
    fn publish(&mut self, cx: &Context, out: &mut Results, event: Option<Event>, excused: bool) {
        let suspected_by = self.suspected_by();
        if self.voted != Some(suspected_by) || event.is_some() {
            self.cast_vote(cx, out, event, excused);
        }
        if !self.faults.is_empty() {
            let seen = Seen {
                state: self.liveness.state(),
                heard: self.liveness.heard(),
                suspected_by,
            };
            self.faults.score(cx, out, seen);
        }
    }

    #[cold]
    fn cast_vote(&mut self, cx: &Context, out: &mut Results, event: Option<Event>, excused: bool) {
        let suspected_by = self.suspected_by();
        let changed = self.voted.replace(suspected_by).map(|it| it ^ suspected_by);
        let is_unneeded = changed.is_some_and(|it| it & cx.detectors.needed == 0);
        let vote = Vote {
            is_minor: is_unneeded && event.is_none() && !excused && self.faults.is_empty(),
            event: event.map(Box::new),
            excused,
            ..self.vote(cx)
        };
        out.paths.take_vote(cx.now, &vote);
        out.outputs.push(Output::Vote(Box::new(vote)));
        self.has_news_for_services = true;
        (out.groups).set(cx.now, self.id, self.liveness.state(), self.doubted_by());
    }
}

/// What is known of the silence that a beat has just ended.
#[derive(Clone, Copy, Default)]
struct Ending {
    cause: Option<Cause>,
    excused: bool,
}
