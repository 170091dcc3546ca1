//! What silence does: deadlines pass, detectors suspect, and the state follows.

use super::context::Context;
use super::guard::BLIND_AFTER;
use super::node::Node;
use crate::model::event::State;
use crate::time::{Moment, Span};

impl Node {
    /// How long after a crash this detector suspects, at worst.
    pub fn timeout(&self, cx: &Context, detector: usize) -> Span {
        let wait = if cx.panel.is_pull(detector) {
            cx.settings.probe_interval
        } else {
            Span::ZERO
        };
        wait + self.bank.timeout(detector)
    }

    /// The last beat, or for a pull detector the first probe that is still unanswered.
    fn waiting_since(&self, cx: &Context, detector: usize) -> Moment {
        if !self.awaited {
            Moment::NEVER
        } else if cx.panel.is_pull(detector) {
            self.probing.unanswered
        } else {
            self.heard
        }
    }

    /// The silence that this detector holds against the node at `at`.
    pub fn silence_for(&self, cx: &Context, detector: usize, at: Moment) -> Span {
        let excused_to = if self.suspects(detector) {
            Moment::ZERO
        } else {
            cx.guard.fair_from
        };
        at.since(self.waiting_since(cx, detector).max(excused_to))
    }

    fn deadline(&self, cx: &Context, detector: usize) -> Moment {
        self.waiting_since(cx, detector).max(cx.guard.fair_from) + self.bank.timeout(detector)
    }

    /// Where the verdict's timeout counts from: an answer to a confirming probe restarts it.
    pub fn verdict_start(&self, cx: &Context) -> Moment {
        // Only a session that has beaten is probed, so without one even a pull detector goes by silence.
        let is_probed = self.peer.is_some() && self.last_beat.is_some();
        let waiting = if self.awaited && !is_probed {
            self.heard
        } else {
            self.waiting_since(cx, 0)
        };
        waiting.max(cx.guard.fair_from).max(self.probing.confirmed)
    }

    fn down_at(&self, cx: &Context) -> Moment {
        match self.state {
            State::Down => Moment::NEVER,
            _ => self.verdict_start(cx) + self.bank.timeout(0),
        }
    }

    fn overdue_at(&self, cx: &Context) -> Moment {
        self.heard.max(cx.guard.fair_from) + self.interval * 5 / 2
    }

    fn suspect_at(&self, cx: &Context) -> Moment {
        if self.state == State::Up {
            self.overdue_at(cx)
        } else {
            Moment::NEVER
        }
    }

    pub fn forgotten_at(&self, cx: &Context) -> Moment {
        if self.expected || self.state.counts() {
            return Moment::NEVER;
        }
        self.heard + (cx.settings.forget_after - self.earlier_silence)
    }

    pub fn next_wake(&self, cx: &Context) -> Moment {
        let trusting = cx
            .panel
            .indices()
            .filter(|&detector| !self.suspects(detector));
        let others = [
            self.down_at(cx),
            self.suspect_at(cx),
            self.forgotten_at(cx),
            self.next_probe(cx),
            self.next_identity_change(),
            self.faults.next_change(),
            self.incidents.next_settled(),
        ];
        let deadlines = trusting.map(|detector| self.deadline(cx, detector));
        deadlines.chain(others).min().unwrap_or(Moment::NEVER)
    }

    pub fn wake(&mut self, cx: &mut Context) {
        for detector in cx.panel.indices() {
            if !self.suspects(detector) && self.deadline(cx, detector) <= cx.now {
                self.suspected_by |= 1 << detector;
                self.changed = true;
            }
        }
        if self.down_at(cx) <= cx.now {
            self.downs = [Some(cx.now), self.downs[0], self.downs[1]];
            self.open_incident(cx, true);
            self.enter(cx, State::Down);
        } else if self.suspect_at(cx) <= cx.now {
            self.open_incident(cx, false);
            self.enter(cx, State::Suspect);
        } else if self.state.counts() && self.is_held_too_long(cx) {
            self.enter_with(cx, State::Unknown, |event| {
                event.detail = Some("silent while the monitor cannot judge".into());
            });
        }
        self.queue_probes(cx);
        self.serve_identity(cx);
        self.expire_faults(cx);
        self.settle_incidents(cx, cx.now);
    }

    /// One hold after another has kept the verdict from falling, and green would be a lie.
    fn is_held_too_long(&mut self, cx: &Context) -> bool {
        let held_to = cx.guard.waking_fair_from();
        let last_sign = self.heard.max(self.probing.confirmed);
        let silent = cx.guard.fair_from.since(last_sign) > self.bank.timeout(0);
        silent && held_to.since(*self.held_since.get_or_insert(held_to)) > BLIND_AFTER
    }

    pub fn state_when_heard(&self, cx: &Context) -> State {
        if cx.panel.is_pull(0) && self.suspects(0) && self.state == State::Down {
            State::Down
        } else if self.rival.is_some_and(|rival| rival.is_live) {
            State::Conflict
        } else {
            State::Up
        }
    }

    /// For when what kept it out of `up` has gone, but no beat has just come.
    pub fn resume(&mut self, cx: &mut Context) {
        let overdue = self.overdue_at(cx) <= cx.now;
        let state = if overdue {
            State::Suspect
        } else {
            self.state_when_heard(cx)
        };
        self.enter(cx, state);
    }

    pub fn is_flapping(&self, now: Moment) -> bool {
        self.downs[2].is_some_and(|third_last| now.since(third_last) < Span::from_secs(60))
    }
}
