//! Which agent speaks for the node: restarts, goodbyes, and two agents that share a name.

use std::net::SocketAddr;

use super::evidence::Transition;
use super::rival::Rival;
use super::transit::Transit;
use super::{Liveness, Reprieve, UNPROVEN_TIMEOUT};
use crate::engine::context::Context;
use crate::model::event::State;
use crate::model::id::{Incarnation, PeerId};
use crate::model::wording::findings;
use crate::time::{Moment, Span};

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
            self.heard = cx.now;
            self.awaits_beats = false;
        }
    }

    pub fn hear_unproven(&mut self, cx: &Context, address: SocketAddr) {
        self.unproven = Some((address, cx.now));
        self.other_version = None;
        // Unproven beats may be replays, so they never change what is known of a node.
        if !self.has_beaten && matches!(self.state, State::Unseen | State::Unknown) {
            self.reprieve = Reprieve::new(cx.now, UNPROVEN_TIMEOUT);
            self.waited_earlier = Span::ZERO;
            self.enter(cx, State::Unknown, self.hint(cx));
        }
    }

    fn adopt(&mut self, cx: &Context, peer: PeerId, is_new_incarnation: bool) {
        let session = cx.sessions.get(peer);
        if let Some(profile) = session.map(|session| &session.profile) {
            self.kind = profile.kind;
            if self.incarnation.replace(profile.incarnation) != Some(profile.incarnation) {
                self.transit = Transit::default();
            }
        }
        self.peer = Some(peer);
        self.last_beat = None;
        self.unproven = None;
        self.other_version = None;
        self.probing.restart();
        let has_lifeline = session.is_some_and(|session| session.has_lifeline);
        self.lifeline.change_session(has_lifeline);
        self.detector.clear_suspicion(cx.detectors.pull);
        self.transitions
            .push(Transition::Adopted { is_new_incarnation });
    }

    pub(super) fn live_rival(&self) -> Option<Rival> {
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
    pub(super) fn hear_rival(&mut self, cx: &Context, peer: PeerId) -> bool {
        if cx
            .sessions
            .get(peer)
            .map(|session| session.profile.incarnation)
            == self.incarnation
        {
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
            rival.is_live = true;
            rival.restart_is_pending = false;
            let detail = findings::conflict(&self.addresses(cx));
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

    pub(super) fn unproven_ends(&self) -> Moment {
        if let Some((_, heard)) = self.unproven {
            heard + UNPROVEN_TIMEOUT
        } else if self.reprieve.extra == UNPROVEN_TIMEOUT
            && self.state == State::Unknown
            && !self.awaits_beats
        {
            // An agent may complete the challenge and then beat to its other monitors alone.
            self.reprieve.end()
        } else {
            Moment::NEVER
        }
    }

    pub(super) fn expire_other_agents(&mut self, cx: &Context) {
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
