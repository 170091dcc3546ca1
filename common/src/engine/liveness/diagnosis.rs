//! What a host's lifeline and its peers in the mesh add to the verdict on its silence.

use super::lifeline::Silence;
use super::probing::{ProbeKind, ProbeQueue};
use super::rival::Rival;
use super::{Liveness, Reprieve};
use crate::engine::context::Context;
use crate::model::event::State;
use crate::model::id::PeerId;
use crate::model::input::LifelineNews;
use crate::time::{Moment, Span};

impl Liveness {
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
    pub(super) fn silence_to_explain(&self, cx: &Context) -> Option<Silence> {
        (!self.lifeline.is_idle() && self.heeds_lifeline()).then(|| {
            let start = self.heard.max(self.lifeline_counts_from);
            Silence {
                overdue: cx.guard.fair_start(start, self.interval) + self.interval * 3 / 2,
                round_trip: self.transit.time_to_answer(),
                is_down: self.state == State::Down,
            }
        })
    }

    pub(super) fn serve_lifeline(
        &mut self,
        cx: &Context,
        goes_down: bool,
        probes: &mut ProbeQueue,
    ) {
        let Some(mut silence) = self.silence_to_explain(cx) else {
            return;
        };
        silence.is_down |= goes_down;
        let before = self.finding();
        let need = self.lifeline.serve_deadlines(cx, silence);
        (probes.due).extend(need.map(|need| (self.id, ProbeKind::Lifeline(need))));
        // A change of state carries the new finding, so only a finding without one is told here.
        if self.state == State::Down || !(goes_down || self.lifeline.has_exited()) {
            self.note_finding(&before);
        }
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
        self.witnesses.reached = Some(asked);
        self.waited_earlier = Span::ZERO;
        if asked > self.reprieve.end() {
            self.reprieve = Reprieve::new(asked, Span::ZERO);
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
    pub(super) fn question_at(&self, cx: &Context) -> Moment {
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
    pub(super) fn cut_off_ends(&self, cx: &Context) -> Moment {
        let ends = |asked| cx.guard.fair_start(asked, self.interval) + self.verdict().timeout() * 2;
        self.witnesses.reached.map_or(Moment::NEVER, ends)
    }
}
