//! The verdict on one node. It takes evidence and gives transitions, and nothing else can change it.
//!
//! A beat or an answer is taken in two steps. The first measures the wait that it ends, so that
//! analytics can score the detectors as they stood. The second lets the verdict learn from it.

mod evidence;
mod lifeline;
mod misses;
mod probing;
mod rival;
mod transit;
mod version;
mod witnesses;

use std::net::SocketAddr;

pub use evidence::{Arrival, Gap, RoundTrip, Transition};
pub use probing::{ProbeKind, ProbeQueue};

use self::lifeline::{Lifeline, Need, Silence};
use self::misses::Misses;
use self::probing::Probing;
use self::rival::Rival;
use self::transit::Transit;
use self::witnesses::Witnesses;
use super::context::Context;
use super::detectors::{Detectors, Growth, Learnt, Opinion, Waiting};
use super::guard::BLIND_AFTER;
use crate::model::diagnosis::{Diagnosis, Finding};
use crate::model::event::State;
use crate::model::id::{Incarnation, NodeId, PeerId};
use crate::model::input::{LifelineNews, LifelineRequest, Remembered, Request, TargetNews};
use crate::model::message::{Beat, MAX_INTERVAL, MIN_INTERVAL, Probe};
use crate::text::rounded_ms;
use crate::time::{Moment, Span};

/// This stands in until a node's first beat gives its own interval.
const ASSUMED_INTERVAL: Span = Span::from_millis(100);
/// Time for agents to notice that the monitor has restarted and to open new sessions.
const TIME_TO_REJOIN: Span = Span::from_secs(2);
/// Unproven beats come about once a second, so this much silence means that they have stopped.
pub const UNPROVEN_TIMEOUT: Span = Span::from_secs(4);

#[derive(Clone)]
pub struct Liveness {
    id: NodeId,
    state: State,
    since: Moment,
    /// How long it had been in that state when this run of the monitor began.
    earlier_lasted: Span,
    transitions: Vec<Transition>,
    detector: Detectors,
    probing: Probing,
    transit: Transit,
    lifeline: Lifeline,
    /// A fault that the agent only acts out leaves its lifeline untouched, which would mislead.
    lifeline_counts_from: Moment,
    witnesses: Witnesses,
    misses: Option<Box<Misses>>,

    peer: Option<PeerId>,
    incarnation: Option<Incarnation>,
    /// The incarnation that the state is about. A new one counts only from its first beat.
    judged_incarnation: Option<Incarnation>,
    rival: Option<Rival>,
    /// Where and when a beat last came from an agent that does not complete the challenge.
    unproven: Option<(SocketAddr, Moment)>,
    /// What to upgrade, if its agent speaks another version of the wire.
    other_version: Option<Box<str>>,

    interval: Span,
    /// The newest beat of this session.
    last_beat: Option<Beat>,
    heard: Moment,
    has_beaten: bool,
    /// No beat is awaited before the first one, or after a goodbye.
    awaits_beats: bool,
    /// How long it had been silent when an earlier run of the monitor saved it.
    earlier_silence: Span,
    /// When a confirming probe was last answered, or an unproven beat came, with the extra time that it earns.
    reprieve: (Moment, Span),
    /// The part of the timeout that earlier runs of the monitor have already waited.
    waited_earlier: Span,
    /// A gap or a round trip that starts before this is not learnt, and is no mistake.
    excused_until: Moment,
    /// When the monitor's own trouble first excused its silence, on the clock that skips long stalls.
    held_since: Option<Moment>,
}

/// What others may read.
impl Liveness {
    pub fn state(&self) -> State {
        self.state
    }

    pub fn since(&self) -> Moment {
        self.since
    }

    /// How long it has been in its state, through restarts of the monitor too.
    pub fn lasted(&self, now: Moment) -> Span {
        now.since(self.since) + self.earlier_lasted
    }

    pub fn has_lifeline(&self) -> bool {
        self.lifeline.is_open()
    }

    pub fn is_target(&self) -> bool {
        self.incarnation == Some(Incarnation::TARGET)
    }

    pub fn finding(&self) -> Finding {
        match self.state {
            state if self.is_target() => Misses::finding(self.misses.as_deref(), state),
            State::Suspect => (self.witnesses.finding()).unwrap_or_else(|| self.lifeline.finding()),
            State::Down => self.lifeline.finding(),
            _ => Finding::default(),
        }
    }

    /// A node that cannot be judged keeps the reason, which tells it from one that is silent.
    pub fn finding_to_remember(&self) -> Finding {
        let unprobed = self.misses.as_ref().and_then(|it| it.unprobed.as_deref());
        let refused = self.other_version.as_deref();
        let reason = unprobed.or(refused.filter(|_| self.state == State::Unknown));
        reason.map_or_else(|| self.finding(), |why| Finding::new(None, why))
    }

    /// How far behind its beats are, if they are too old to be a sign of life.
    pub fn stale_by(&self) -> Option<Span> {
        self.transit.stale_by()
    }

    pub fn longest_transit(&self) -> Span {
        self.transit.longest()
    }

    pub fn heard(&self) -> Moment {
        self.heard
    }

    pub fn interval(&self) -> Span {
        self.interval
    }

    pub fn peer(&self) -> Option<PeerId> {
        self.peer
    }

    pub fn incarnation(&self) -> Option<Incarnation> {
        self.incarnation
    }

    pub fn judged_incarnation(&self) -> Option<Incarnation> {
        self.judged_incarnation.or(self.incarnation)
    }

    pub fn awaits_beats(&self) -> bool {
        self.awaits_beats
    }

    pub fn detector(&self) -> &Detectors {
        &self.detector
    }

    pub fn verdict(&self) -> Opinion<'_> {
        self.detector.verdict_opinion()
    }

    /// How long after a crash that detector suspects, at worst. A pull detector first has to send a probe.
    #[inline]
    pub fn detection_time(&self, cx: &Context, opinion: Opinion<'_>) -> Span {
        if cx.detectors.is_pull(opinion.index) {
            self.probe_period(cx) + opinion.timeout()
        } else {
            opinion.timeout()
        }
    }

    #[inline]
    pub fn verdict_time(&self, cx: &Context) -> Span {
        self.detection_time(cx, self.verdict())
    }

    /// A target's replies are both its beats and its answers.
    #[inline]
    fn probe_period(&self, cx: &Context) -> Span {
        if self.is_target() {
            self.interval
        } else {
            cx.settings.probe_period(self.interval)
        }
    }

    /// Confirming probes sent, and answers heard, since the last beat.
    pub fn probes_in_silence(&self) -> (u32, u32) {
        self.probing.in_silence
    }

    /// How many of a target's probes got a bad answer since its last good one.
    pub fn bad_answers(&self) -> u64 {
        self.misses.as_ref().map_or(0, |misses| misses.bad_answers)
    }

    /// Whether this run of the monitor has ever heard it.
    pub fn has_beaten(&self) -> bool {
        self.has_beaten
    }

    pub fn has_beaten_in_session(&self) -> bool {
        self.last_beat.is_some()
    }

    /// This includes the silence that earlier runs of the monitor saw.
    pub fn silence(&self, now: Moment) -> Span {
        now.since(self.heard) + self.earlier_silence
    }

    /// When its silence began, which may be before the monitor's start.
    pub fn silent_since_us(&self) -> i64 {
        (self.heard.as_micros() as i64).saturating_sub_unsigned(self.earlier_silence.as_micros())
    }

    /// When its silence will have lasted this long.
    pub fn silent_for(&self, length: Span) -> Moment {
        self.heard + (length - self.earlier_silence)
    }

    /// How long ago the agent started, or a lower bound if this run has not heard it.
    pub fn age(&self, now: Moment) -> Span {
        let when_heard = self.last_beat.map(|beat| beat.sent.since(Moment::ZERO));
        when_heard.unwrap_or(self.earlier_silence) + now.since(self.heard)
    }

    pub fn waiting(&self) -> Waiting {
        let (beat, answer) = if self.awaits_beats {
            (self.heard, self.probing.unanswered)
        } else {
            (Moment::NEVER, Moment::NEVER)
        };
        Waiting {
            beat,
            answer,
            interval: self.interval,
        }
    }

    pub fn addresses(&self, cx: &Context) -> Vec<SocketAddr> {
        let peers = self
            .peer
            .into_iter()
            .chain(self.live_rival().map(|rival| rival.peer));
        peers
            .filter_map(|peer| Some(cx.sessions.get(peer)?.address))
            // A target has none until its name is resolved.
            .filter(|address| !address.ip().is_unspecified())
            .collect()
    }

    pub fn hint(&self, cx: &Context) -> Option<String> {
        let one_way_after = (self.probe_period(cx) * 5).max(Span::from_secs(3));
        let is_target = |peer| {
            (cx.sessions.get(peer)).is_some_and(|it| it.profile.incarnation == Incarnation::TARGET)
        };
        if let Some(why) = self.misses.as_ref().and_then(|it| it.unprobed.clone()) {
            Some(why)
        } else if (self.live_rival()).is_some_and(|it| self.is_target() || is_target(it.peer)) {
            Some("an agent and a target have this name: give the target another".into())
        } else if let Some(hint) = &self.other_version {
            Some(hint.to_string())
        } else if let Some((address, _)) = self.unproven {
            Some(format!(
                "beats arrive from {address} but the challenge goes unanswered: the path may be one-way"
            ))
        } else if let Some(lag) = self.stale_by() {
            let lag = rounded_ms(lag.as_millis_f64());
            Some(format!(
                "its beats are over {lag} old and falling further behind: a queue on the path holds them"
            ))
        } else if self.state == State::Conflict {
            Some("two live agents use this name: give one of them another --name".into())
        } else if self.state.counts() && self.heard.since(self.probing.unanswered) > one_way_after {
            Some("beats arrive but probes go unanswered: the path may be one-way".into())
        } else {
            None
        }
    }
}

/// The start of its life, and an operator's changes.
impl Liveness {
    pub fn new(cx: &Context, id: NodeId) -> Self {
        Self {
            id,
            state: State::Unseen,
            since: cx.now,
            earlier_lasted: Span::ZERO,
            transitions: Vec::new(),
            detector: Detectors::verdict(cx, ASSUMED_INTERVAL),
            probing: Probing::default(),
            transit: Transit::default(),
            lifeline: Lifeline::default(),
            lifeline_counts_from: Moment::ZERO,
            witnesses: Witnesses::default(),
            misses: None,
            peer: None,
            incarnation: None,
            judged_incarnation: None,
            rival: None,
            unproven: None,
            other_version: None,
            interval: ASSUMED_INTERVAL,
            last_beat: None,
            heard: cx.now,
            has_beaten: false,
            awaits_beats: false,
            earlier_silence: Span::ZERO,
            reprieve: Default::default(),
            waited_earlier: Span::ZERO,
            excused_until: Moment::ZERO,
            held_since: None,
        }
    }

    /// `goes_on` is true for a checkpoint of the same run, and false after a restart of the monitor.
    pub fn restore(&mut self, cx: &Context, was: &Remembered, goes_on: bool) {
        (self.incarnation, self.judged_incarnation) = (was.incarnation, was.incarnation);
        self.interval = was.interval.clamp(MIN_INTERVAL, MAX_INTERVAL);
        self.detector.restart(cx, self.interval, &was.learnt);
        self.awaits_beats =
            was.incarnation.is_some() && !matches!(was.state, State::Unseen | State::Left);
        if self.is_target() && was.state == State::Unknown && was.finding.detail.is_some() {
            self.misses.get_or_insert_default().unprobed = was.finding.detail.clone();
            self.awaits_beats = false;
        } else if goes_on || was.state == State::Down {
            if self.is_target() {
                self.misses = Some(Box::new(Misses::recalled(&was.finding)))
            } else {
                self.lifeline.recall(was.finding.diagnosis)
            }
        }
        let was_cut_off = was.finding.diagnosis == Some(Diagnosis::CutOff);
        if goes_on {
            (self.state, self.heard) = (was.state, cx.now - was.silence);
            if was_cut_off {
                (self.witnesses.reached, self.reprieve.0) = (Some(cx.now), cx.now);
            }
        } else {
            (self.heard, self.earlier_silence) = (cx.now, was.silence);
            self.reprieve = (cx.now, TIME_TO_REJOIN);
            match (was.state, was.lasted) {
                (State::Left, _) => self.state = State::Left,
                // A recording of an earlier release is replayed as that release judged it.
                (_, None) => {}
                (State::Down, _) => self.enter(
                    cx,
                    State::Down,
                    Some("it was down before the monitor restarted".into()),
                ),
                _ if was_cut_off || (self.is_target() && !self.awaits_beats) => {}
                _ => self.waited_earlier = was.silence,
            }
        }
        self.recall_other_version(cx, was);
        self.earlier_lasted = was
            .lasted
            .filter(|_| self.state == was.state)
            .unwrap_or_default();
    }

    pub fn unlearn(&mut self, cx: &Context) {
        self.detector.restart(cx, self.interval, &[]);
    }

    pub fn change_detector(&mut self, cx: &Context, learnt: &Learnt) {
        self.detector.restart(cx, self.interval, learnt);
        self.detector.clear_suspicion(u32::MAX);
    }

    /// An injected fault silences the node up to this moment, which the detectors must not learn.
    pub fn excuse_until(&mut self, end: Moment) {
        self.excused_until = end;
    }

    /// Its agent joined under a fault that keeps back the first beat, and is judged from now on.
    pub fn await_beats(&mut self, cx: &Context) {
        if !self.awaits_beats && self.state != State::Left {
            (self.heard, self.awaits_beats) = (cx.now, true);
        }
    }

    pub fn has_transitions(&self) -> bool {
        !self.transitions.is_empty()
    }

    /// Gives what has come about since the last call, in order.
    pub fn take_transitions(&mut self) -> Vec<Transition> {
        std::mem::take(&mut self.transitions)
    }

    fn enter(&mut self, cx: &Context, to: State, detail: Option<String>) {
        if to != self.state {
            let (from, heard) = (self.state, self.heard);
            self.transitions.push(Transition::State {
                from,
                to,
                heard,
                detail,
            });
            (self.state, self.since, self.earlier_lasted) = (to, cx.now, Span::ZERO);
        }
    }
}

/// Beats and answers.
impl Liveness {
    pub fn measure_beat(&mut self, cx: &Context, peer: PeerId, beat: &Beat) -> Arrival {
        if self.peer != Some(peer) && !self.hear_rival(cx, peer) {
            return Arrival::Ignored;
        }
        let last = self.last_beat.as_ref();
        match last {
            // Its own goodbye overtook it.
            Some(_) if self.state == State::Left => return Arrival::Ignored,
            Some(last) if beat.counter == last.counter => return Arrival::Duplicate,
            Some(last) if beat.counter < last.counter => return Arrival::Overtaken,
            _ => {}
        }
        let length = cx.now.since(self.heard);
        let interval = beat.interval.clamp(MIN_INTERVAL, MAX_INTERVAL);
        let missing = last.map_or(0, |last| beat.counter - last.counter - 1);
        let timeout = self.verdict().timeout();
        self.transit.hear_beat(cx.now, beat.sent, interval, timeout);
        if beat.lateness > interval / 4 {
            self.transit.note_late_wake(cx.now);
        }
        if self.stale_by().is_some() {
            (self.last_beat, self.excused_until) = (Some(*beat), self.excused_until.max(cx.now));
            return Arrival::Stale { missing };
        }
        let is_fair = interval == self.interval && !self.is_excused(cx, self.heard);
        Arrival::Newest(Gap {
            beat: *beat,
            length,
            missing,
            sent_apart: last.map(|last| beat.sent.since(last.sent)),
            new_interval: (interval != self.interval).then_some(interval),
            sample: last
                .filter(|_| is_fair)
                .map(|last| evidence::sample(last, beat, length, missing)),
        })
    }

    pub fn end_gap(&mut self, cx: &Context, gap: &Gap) -> Option<Growth> {
        if let Some(interval) = gap.new_interval {
            self.detector
                .change_interval(cx, interval, gap.follows_threshold(cx));
            self.interval = interval;
        }
        // A beat that woke late is off the schedule, so the short gap after it says nothing either.
        if gap.sample.is_none() && gap.beat.lateness > self.interval / 4 {
            self.excused_until = self.excused_until.max(cx.now + Span::from_micros(1));
        }
        let growth = self.detector.end_gap(cx, gap.sample.as_ref(), |_, _| {});
        if self.lifeline.hear_beat(cx.now, self.interval) {
            self.transitions.push(Transition::LifelineStuck);
        }
        self.enter(cx, self.state_when_heard(cx), None);
        (self.last_beat, self.judged_incarnation) = (Some(gap.beat), self.incarnation);
        (self.heard, self.has_beaten, self.awaits_beats) = (cx.now, true, true);
        (
            self.earlier_silence,
            self.waited_earlier,
            self.reprieve,
            self.held_since,
        ) = Default::default();
        (self.witnesses.reached, self.misses) = (None, None);
        self.probing
            .hear_beat(cx.now, self.id, self.probe_period(cx));
        growth
    }

    /// Gives the round trip if this answers a routine probe that was awaited.
    pub fn measure_answer(
        &mut self,
        cx: &Context,
        peer: PeerId,
        probe: Probe,
    ) -> Option<RoundTrip> {
        if self.peer != Some(peer) {
            return None;
        }
        self.lifeline.hear_answer(probe.sent);
        self.misses.iter_mut().for_each(|it| it.note_answer());
        self.probing.in_silence.1 = self.probing.in_silence.1.saturating_add(1);
        if probe.sent >= cx.guard.fair_from {
            self.transit
                .note_round_trip(cx.now, cx.now.since(probe.sent));
        }
        if probe.confirming && self.stale_by().is_none() {
            // The published detectors never hear of it, so that their scores stay comparable.
            self.reprieve = (cx.now, Span::ZERO);
        }
        let sent = probe.sent.min(cx.now);
        let waiting_since = self.probing.unanswered.min(sent);
        (!probe.confirming && self.probing.awaits(probe.sent)).then(|| RoundTrip {
            sent,
            waiting_since,
            length: (!self.is_excused(cx, waiting_since)).then(|| cx.now.since(sent)),
        })
    }

    pub fn end_round_trip(&mut self, cx: &Context, trip: &RoundTrip) {
        self.detector.end_round_trip(cx, trip.length);
        self.probing
            .end_round_trip(trip.sent, self.probe_period(cx));
        if cx.detectors.is_pull(0) && self.state == State::Down {
            self.resume(cx);
        }
    }

    /// A target's beat has also answered its routine probe, and the next leaves an interval after it.
    pub fn await_next_reply(&mut self, answered: Moment) {
        self.probing.in_silence = (0, 0);
        self.probing.unanswered = answered + self.interval;
    }

    pub fn hear_of_target(&mut self, cx: &Context, news: &TargetNews) {
        let (before, was) = (self.finding(), self.state);
        let misses = self.misses.get_or_insert_default();
        match news {
            TargetNews::Probed { interval } => {
                misses.unprobed = None;
                let interval = (*interval).clamp(MIN_INTERVAL, MAX_INTERVAL);
                if std::mem::replace(&mut self.interval, interval) != interval {
                    self.detector.restart(cx, interval, &[]);
                    (self.awaits_beats, self.waited_earlier) = Default::default();
                }
                self.await_beats(cx);
                self.probing.unanswered = self.probing.unanswered.min(cx.now);
            }
            TargetNews::Unprobed(why) => {
                **misses = Misses::default();
                misses.unprobed = Some(why.clone());
                (self.awaits_beats, self.waited_earlier, self.last_beat) = Default::default();
                self.probing.restart();
                self.detector.clear_suspicion(u32::MAX);
                self.enter(cx, State::Unknown, Some(why.clone()));
            }
            TargetNews::Failing(why) => {
                if misses.note_failure(why) {
                    // It did fail, so this `down` is no mistake, and the gap is none to learn.
                    self.excused_until = self.excused_until.max(cx.now);
                    self.enter(cx, State::Down, None);
                } else if was == State::Up {
                    self.enter(cx, State::Suspect, None);
                }
            }
            TargetNews::Unreachable(why) => misses.note_silence(why),
        }
        if self.state == was {
            self.note_finding(&before);
        }
    }

    /// Whether a wait from `start` until now was an outage, an injected fault or the monitor's own.
    fn is_excused(&self, cx: &Context, start: Moment) -> bool {
        let outage_after = Span::from_secs(10).max(self.interval * 20);
        start < self.excused_until.max(cx.guard.fair_from) || cx.now.since(start) > outage_after
    }

    fn state_when_heard(&self, cx: &Context) -> State {
        if cx.detectors.is_pull(0) && self.verdict().suspects() && self.state == State::Down {
            State::Down
        } else if self.live_rival().is_some() {
            State::Conflict
        } else {
            State::Up
        }
    }

    /// What kept the node out of `up` has gone, but no beat has just come.
    fn resume(&mut self, cx: &Context) {
        let state = if self.overdue_at(cx) <= cx.now {
            State::Suspect
        } else {
            self.state_when_heard(cx)
        };
        self.enter(cx, state, None);
    }
}

/// Silence: deadlines pass, probes leave, and the state follows.
impl Liveness {
    pub fn next_deadline(&self, cx: &Context) -> Moment {
        let verdict = self.detector.next_deadline(cx, self.waiting());
        let states = self.down_at(cx).min(self.suspect_at(cx));
        let probes = self.routine_probe_at(cx).min(self.confirming_probe_at(cx));
        let agents = self
            .rival
            .map_or(Moment::NEVER, Rival::gone_at)
            .min(self.unproven_ends())
            .min(self.other_version_ends());
        let lifeline = self.silence_to_explain(cx);
        let lifeline = lifeline.map_or(Moment::NEVER, |it| self.lifeline.next_deadline(it));
        let witnesses = self.question_at(cx).min(self.cut_off_ends(cx));
        (verdict.min(states).min(probes).min(agents).min(lifeline)).min(witnesses)
    }

    pub fn serve_deadlines(&mut self, cx: &Context, probes: &mut ProbeQueue) {
        self.detector.serve_deadlines(cx, self.waiting());
        let is_due = self.down_at(cx) <= cx.now;
        self.serve_lifeline(cx, is_due, probes);
        if is_due || (self.lifeline.has_exited() && self.state.counts()) {
            self.witnesses.reached = None;
            self.enter(cx, State::Down, None);
        } else if self.suspect_at(cx) <= cx.now {
            self.enter(cx, State::Suspect, None);
        } else if self.state.counts() && self.is_held_too_long(cx) {
            let detail = "silent while the monitor cannot judge".into();
            self.enter(cx, State::Unknown, Some(detail));
        }
        if self.routine_probe_at(cx) <= cx.now {
            self.probing.queue_routine(self.id, probes);
        }
        if self.confirming_probe_at(cx) <= cx.now {
            self.probing.queue_confirming(cx, self.id, probes);
        }
        if self.cut_off_ends(cx) <= cx.now {
            let before = self.finding();
            self.witnesses.reached = None;
            self.note_finding(&before);
        }
        if self.question_at(cx) <= cx.now {
            self.witnesses.last_asked = cx.now;
            probes.add_within_budget(cx, self.id, ProbeKind::Question);
        }
        self.expire_other_agents(cx);
        self.expire_other_version(cx);
    }

    pub fn set_witnessed(&mut self, exist: bool) {
        self.witnesses.exist = exist;
    }

    /// A peer got an answer from the node after it was asked at that time.
    /// The timeout starts again from then, which is no later than the node's death.
    pub fn hear_reached(&mut self, cx: &Context, asked: Moment) {
        let is_of_this_silence = asked > self.heard && asked <= cx.now && self.awaits_beats;
        let is_old = asked + self.verdict().timeout() <= cx.now
            || self.witnesses.reached >= Some(asked)
            || (self.lifeline.has_exited() && asked < self.since);
        if !is_of_this_silence || is_old {
            return;
        }
        let before = self.finding();
        (self.witnesses.reached, self.waited_earlier) = (Some(asked), Span::ZERO);
        if asked > self.reprieve.0 + self.reprieve.1 {
            self.reprieve = (asked, Span::ZERO);
        }
        if self.lifeline.has_exited() {
            self.lifeline.forget_silence();
        }
        if self.state.counts() {
            self.note_finding(&before)
        } else {
            self.enter(cx, State::Suspect, None)
        }
    }

    #[inline]
    fn question_at(&self, cx: &Context) -> Moment {
        if !self.witnesses.exist || !self.awaits_beats {
            return Moment::NEVER;
        }
        let timeout = self.verdict().timeout();
        match self.state {
            State::Down => self.witnesses.next_question_while_down(timeout),
            _ => {
                // The time that a restarted monitor gives agents to rejoin is used for asking too.
                let start = self.heard.max(self.witnesses.reached.unwrap_or_default());
                let next = |start| self.witnesses.next_question(start, self.interval, timeout);
                next(start).min(next(self.timeout_starts(cx)))
            }
        }
    }

    /// The node's own answers to probes may keep it from `down` after its peers have lost it.
    fn cut_off_ends(&self, cx: &Context) -> Moment {
        let ends = |asked| cx.guard.fair_start(asked, self.interval) + self.verdict().timeout() * 2;
        self.witnesses.reached.map_or(Moment::NEVER, ends)
    }

    /// Gives what to send for a queued probe, unless it is no longer needed.
    pub fn send_probe(&mut self, cx: &Context, kind: ProbeKind) -> Option<(PeerId, Request)> {
        let (peer, confirming) = (self.peer?, kind != ProbeKind::Routine);
        let probe = if self.is_target() {
            (peer, Request::ProbeTarget)
        } else {
            (peer, Request::Probe { confirming })
        };
        match kind {
            ProbeKind::Confirming => {
                return self.probing.send_confirming(self.heard).then_some(probe);
            }
            ProbeKind::Lifeline(need) => {
                let is_needed = self
                    .lifeline
                    .send(cx.now, need, self.transit.time_to_answer());
                self.probing.in_silence.0 += u32::from(is_needed && need == Need::Probe);
                return is_needed.then_some(match need {
                    Need::Probe => probe,
                    Need::Byte => (peer, Request::Lifeline(LifelineRequest::SendByte)),
                });
            }
            ProbeKind::Question => return None,
            ProbeKind::Routine => {}
        }
        // Datagrams to a host that has lost power wait in the send buffer, and crowd out those to others.
        let is_gone =
            self.state == State::Down && self.since >= self.heard && self.stale_by().is_none();
        (self.probing).send_routine(cx.now, self.id, self.probe_period(cx), is_gone);
        Some(probe)
    }

    pub fn hear_lifeline(&mut self, cx: &Context, peer: PeerId, news: LifelineNews) {
        if self.peer == Some(peer) {
            let before = self.finding();
            self.lifeline.hear(cx.now, news);
            // An agent that has acted out a crash drops its lifeline as it comes back.
            let ends_a_fault =
                news == LifelineNews::Reset && self.heard < self.lifeline_counts_from;
            if ends_a_fault || !self.heeds_lifeline() {
                self.lifeline.forget_silence();
            }
            self.note_finding(&before);
        }
    }

    /// Says whether the agent is acting out a fault that touches only its datagrams.
    #[inline]
    pub fn set_faked(&mut self, cx: &Context, is_faked: bool) {
        if is_faked != (self.lifeline_counts_from == Moment::NEVER) {
            self.lifeline_counts_from = if is_faked { Moment::NEVER } else { cx.now };
            let before = self.finding();
            self.lifeline.forget_silence();
            self.note_finding(&before);
        }
    }

    /// With a second agent under its name, the end of one is not the end of the node.
    fn heeds_lifeline(&self) -> bool {
        self.awaits_beats
            && self.lifeline_counts_from != Moment::NEVER
            && !self.rival.is_some_and(Rival::has_beaten)
    }

    #[inline]
    fn silence_to_explain(&self, cx: &Context) -> Option<Silence> {
        (!self.lifeline.is_idle() && self.heeds_lifeline()).then(|| {
            let start = self.heard.max(self.lifeline_counts_from);
            Silence {
                overdue: cx.guard.fair_start(start, self.interval) + self.interval * 3 / 2,
                round_trip: self.transit.time_to_answer(),
                is_down: self.state == State::Down,
            }
        })
    }

    fn serve_lifeline(&mut self, cx: &Context, goes_down: bool, probes: &mut ProbeQueue) {
        let Some(mut silence) = self.silence_to_explain(cx) else {
            return;
        };
        silence.is_down |= goes_down;
        let before = self.finding();
        let need = self.lifeline.serve_deadlines(cx, silence);
        (probes.due).extend(need.map(|need| (self.id, ProbeKind::Lifeline(need))));
        // The change of state that follows tells of it.
        if self.state == State::Down || !(goes_down || self.lifeline.has_exited()) {
            self.note_finding(&before);
        }
    }

    fn note_finding(&mut self, before: &Finding) {
        if self.finding() != *before {
            self.transitions.push(Transition::Diagnosed);
        }
    }

    fn timeout_starts(&self, cx: &Context) -> Moment {
        // Only a session that has beaten is probed, so without one even a pull detector goes by silence.
        let since = if self.peer.is_some() && self.last_beat.is_some() {
            self.verdict().waiting_since(cx, self.waiting())
        } else {
            self.waiting().beat
        };
        let fair = |start| cx.guard.fair_start(start, self.interval);
        fair(since).max(fair(self.reprieve.0) + self.reprieve.1)
    }

    fn down_at(&self, cx: &Context) -> Moment {
        match self.state {
            State::Down => Moment::NEVER,
            _ => match self.timeout_starts(cx) {
                Moment::NEVER => Moment::NEVER,
                start => start + self.verdict().timeout() - self.waited_earlier,
            },
        }
    }

    fn overdue_at(&self, cx: &Context) -> Moment {
        cx.guard.fair_start(self.heard, self.interval) + self.interval * 5 / 2
    }

    fn suspect_at(&self, cx: &Context) -> Moment {
        match self.state {
            State::Up => self.overdue_at(cx),
            _ => Moment::NEVER,
        }
    }

    fn routine_probe_at(&self, cx: &Context) -> Moment {
        let has_agent = self.peer.is_some() && !self.is_target();
        if cx.detectors.pull != 0 && self.awaits_beats && has_agent {
            self.probing.next_routine()
        } else {
            Moment::NEVER
        }
    }

    fn confirming_probe_at(&self, cx: &Context) -> Moment {
        let timeout = self.verdict().timeout();
        let confirms = cx.settings.confirm && !cx.detectors.is_pull(0) && timeout > self.interval;
        // A bad answer explains the missing beat, and a probe between two turns could hide it.
        let is_explained = self.misses.as_deref().is_some_and(Misses::is_failing);
        if confirms && !is_explained && self.peer.is_some() && self.state.counts() {
            self.probing
                .next_confirming(self.timeout_starts(cx), self.interval, timeout)
        } else {
            Moment::NEVER
        }
    }

    /// One hold after another has kept the verdict from falling, and green would be a lie.
    fn is_held_too_long(&mut self, cx: &Context) -> bool {
        let held_to = cx.guard.waking_fair_from();
        let last_sign = self.heard.max(self.reprieve.0 + self.reprieve.1);
        let silent = cx.guard.fair_from.since(last_sign) > self.verdict().timeout();
        silent && held_to.since(*self.held_since.get_or_insert(held_to)) > BLIND_AFTER
    }
}

/// Which agent speaks for the node: restarts, goodbyes, and two agents that share a name.
impl Liveness {
    pub fn open_session(&mut self, cx: &Context, peer: PeerId, incarnation: Incarnation) {
        if self.incarnation.is_none_or(|known| known == incarnation) {
            return self.adopt(cx, peer, false);
        }
        let in_conflict = self.state == State::Conflict;
        if !in_conflict {
            self.confirm_restart();
        }
        self.rival = self.peer.filter(|_| self.awaits_beats).map(|replaced| {
            let mut rival = Rival::new(replaced, self.interval, self.heard, cx.now);
            rival.is_live = in_conflict;
            rival.restart_is_pending = self.state.counts() && !in_conflict;
            rival
        });
        self.adopt(cx, peer, true);
        if self
            .rival
            .is_none_or(|rival| !rival.restart_is_pending && !rival.is_live)
        {
            self.transitions.push(Transition::Restarted);
        }
        self.expire_other_agents(cx);
    }

    pub fn note_handshake(&mut self, now: Moment, round_trip: Span) {
        self.transit.note_round_trip(now, round_trip);
    }

    pub fn close_session(&mut self, cx: &Context, peer: PeerId) {
        if self.peer.take_if(|current| *current == peer).is_some() {
            self.lifeline.change_session(false);
        }
        self.lose_rival(cx, peer);
    }

    pub fn hear_goodbye(&mut self, cx: &Context, peer: PeerId) {
        if let Some(rival) = self.live_rival().filter(|_| self.peer == Some(peer)) {
            self.yield_to(cx, rival);
        }
        if self.peer != Some(peer) {
            self.lose_rival(cx, peer);
        } else if self.state != State::Left {
            self.confirm_restart();
            self.detector.clear_suspicion(u32::MAX);
            self.enter(cx, State::Left, None);
            (self.heard, self.awaits_beats) = (cx.now, false);
        }
    }

    pub fn hear_unproven(&mut self, cx: &Context, address: SocketAddr) {
        self.unproven = Some((address, cx.now));
        self.other_version = None;
        // Such beats may be replays, so they never change what is known of a node.
        if !self.has_beaten && matches!(self.state, State::Unseen | State::Unknown) {
            (self.reprieve, self.waited_earlier) = ((cx.now, UNPROVEN_TIMEOUT), Span::ZERO);
            self.enter(cx, State::Unknown, self.hint(cx));
        }
    }

    fn adopt(&mut self, cx: &Context, peer: PeerId, is_new_incarnation: bool) {
        let incarnation = cx
            .sessions
            .get(peer)
            .map(|it| it.profile.incarnation)
            .or(self.incarnation);
        if std::mem::replace(&mut self.incarnation, incarnation) != incarnation {
            self.transit = Transit::default();
        }
        (self.peer, self.last_beat, self.unproven) = (Some(peer), None, None);
        self.other_version = None;
        self.probing.restart();
        let has_lifeline = cx.sessions.get(peer).is_some_and(|it| it.has_lifeline);
        self.lifeline.change_session(has_lifeline);
        self.detector.clear_suspicion(cx.detectors.pull);
        self.transitions
            .push(Transition::Adopted { is_new_incarnation });
    }

    fn live_rival(&self) -> Option<Rival> {
        self.rival.filter(|rival| rival.is_live)
    }

    fn confirm_restart(&mut self) {
        if let Some(rival) = &mut self.rival
            && std::mem::take(&mut rival.restart_is_pending)
        {
            self.transitions.push(Transition::Restarted);
        }
    }

    /// Takes a beat from any agent but the current one. True if that agent has taken over.
    fn hear_rival(&mut self, cx: &Context, peer: PeerId) -> bool {
        if cx.sessions.get(peer).map(|it| it.profile.incarnation) == self.incarnation {
            return false;
        }
        let rival = self
            .rival
            .get_or_insert(Rival::new(peer, self.interval, cx.now, cx.now));
        let Some(run) = rival.hear(cx.now, peer) else {
            return false;
        };
        let has_lasted = run >= Span::from_secs(1);
        let current_is_silent = cx.now.since(self.heard) > self.interval * 2 || !self.awaits_beats;
        let takes_over = current_is_silent && (has_lasted || self.state.counts());
        if takes_over {
            let rival = *rival;
            self.yield_to(cx, rival);
        } else if has_lasted && !rival.is_live {
            (rival.is_live, rival.restart_is_pending) = (true, false);
            let addresses: Vec<_> = self.addresses(cx).iter().map(ToString::to_string).collect();
            let detail = format!("two agents use this name: {}", addresses.join(" and "));
            self.enter(cx, State::Conflict, Some(detail));
        }
        takes_over
    }

    fn yield_to(&mut self, cx: &Context, rival: Rival) {
        self.rival = self
            .peer
            .map(|peer| rival.swapped(peer, self.heard, cx.now));
        self.adopt(cx, rival.peer, false);
    }

    fn lose_rival(&mut self, cx: &Context, peer: PeerId) {
        if self.rival.is_some_and(|rival| rival.peer == peer) {
            self.confirm_restart();
            self.rival = None;
            if self.state == State::Conflict {
                self.resume(cx);
            }
        }
    }

    fn unproven_ends(&self) -> Moment {
        match (self.unproven, self.reprieve) {
            (Some((_, heard)), _) => heard + UNPROVEN_TIMEOUT,
            // An agent may complete the challenge and then beat to its other monitors alone.
            (None, (heard, UNPROVEN_TIMEOUT))
                if self.state == State::Unknown && !self.awaits_beats =>
            {
                heard + UNPROVEN_TIMEOUT
            }
            _ => Moment::NEVER,
        }
    }

    fn expire_other_agents(&mut self, cx: &Context) {
        if let Some(rival) = self.rival.filter(|rival| rival.gone_at() <= cx.now) {
            self.lose_rival(cx, rival.peer);
        }
        if self.unproven_ends() <= cx.now {
            self.unproven = None;
            if self.state == State::Unknown && !self.awaits_beats {
                self.enter(cx, State::Unseen, None);
            }
        }
    }
}
