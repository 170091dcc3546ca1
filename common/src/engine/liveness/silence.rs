//! What a silence does to the verdict: deadlines pass, probes leave, and the state follows.

use super::Liveness;
use super::lifeline::Need;
use super::misses::Misses;
use super::probing::{ProbeKind, ProbeQueue};
use super::rival::Rival;
use crate::engine::context::Context;
use crate::engine::guard::BLIND_AFTER;
use crate::model::event::State;
use crate::model::id::PeerId;
use crate::model::input::{LifelineRequest, Request};
use crate::model::wording::findings;
use crate::time::Moment;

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
        let lifeline = lifeline.map_or(Moment::NEVER, |silence| {
            self.lifeline.next_deadline(silence)
        });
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
            let detail = findings::SILENT_WHILE_BLIND.into();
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

    /// Gives what to send for a queued probe, unless it is no longer needed.
    pub fn send_probe(&mut self, cx: &Context, kind: ProbeKind) -> Option<(PeerId, Request)> {
        let peer = self.peer?;
        let confirming = kind != ProbeKind::Routine;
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
        self.probing
            .send_routine(cx.now, self.id, self.probe_period(cx), is_gone);
        Some(probe)
    }

    pub(super) fn timeout_starts(&self, cx: &Context) -> Moment {
        // Only a session that has beaten is probed, so without one even a pull detector goes by silence.
        let since = if self.peer.is_some() && self.last_beat.is_some() {
            self.verdict().waiting_since(cx, self.waiting())
        } else {
            self.waiting().beat
        };
        let fair = |start| cx.guard.fair_start(start, self.interval);
        fair(since).max(fair(self.reprieve.start) + self.reprieve.extra)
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

    pub(super) fn overdue_at(&self, cx: &Context) -> Moment {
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

    /// Whether the monitor's own stalls have put off a `down` for so long that `up` would mislead.
    fn is_held_too_long(&mut self, cx: &Context) -> bool {
        let held_to = cx.guard.waking_fair_from();
        let last_sign = self.heard.max(self.reprieve.end());
        let silent = cx.guard.fair_from.since(last_sign) > self.verdict().timeout();
        silent && held_to.since(*self.held_since.get_or_insert(held_to)) > BLIND_AFTER
    }
}
