//! Which agent speaks for a node: restarts, goodbyes, and two agents that share a name.

use std::net::SocketAddr;

use super::context::Context;
use super::node::Node;
use crate::model::event::{Event, EventKind, State};
use crate::model::fault::FaultKind;
use crate::model::id::PeerId;
use crate::time::{Moment, Span};

/// Fewer beats than this from a replaced agent are stragglers, not a sign that it lives.
const PROOF_OF_LIFE: u32 = 3;
/// Unproven beats come about once a second, so this much silence means that they have stopped.
pub const UNPROVEN_LAPSE: Span = Span::from_secs(4);

/// The agent that the current one replaced. Only its silence tells a restart from a clone.
#[derive(Clone, Copy)]
pub struct Rival {
    pub peer: PeerId,
    pub is_live: bool,
    interval: Span,
    heard: Moment,
    /// The start and the length of its current run of beats.
    run: (Moment, u32),
    restart_is_untold: bool,
}

impl Rival {
    fn is_gone_at(&self) -> Moment {
        if self.is_live {
            self.heard + self.lapse()
        } else if self.restart_is_untold {
            self.heard + self.interval * 5 / 2
        } else {
            Moment::NEVER
        }
    }

    fn lapse(&self) -> Span {
        Span::from_secs(2).max(self.interval * 5)
    }
}

/// Beats with a valid tag from an agent that does not complete the challenge.
#[derive(Clone, Copy)]
pub struct Unproven {
    pub address: SocketAddr,
    pub since: Moment,
    pub heard: Moment,
}

impl Node {
    /// The session of `peer` is new, or its profile or address has changed.
    pub fn greet(&mut self, cx: &mut Context, peer: PeerId, is_new: bool) {
        let Some(incarnation) = cx.session(peer).map(|session| session.profile.incarnation) else {
            return;
        };
        if !is_new {
            if self.peer == Some(peer) {
                self.take_profile(cx);
            }
            return;
        }
        let restarted = self.incarnation.is_some_and(|known| known != incarnation);
        if restarted && self.state != State::Conflict {
            self.tell_untold_restart(cx);
        }
        let (replaced, may_be_clone) = (self.peer, self.awaited && self.state.counts());
        self.adopt(cx, peer);
        if !restarted {
            return;
        }
        self.incidents.note_restart();
        self.end_faults(cx, None, |kind| {
            matches!(kind, FaultKind::Crash | FaultKind::Pause)
        });
        let in_conflict = self.state == State::Conflict;
        self.rival = replaced.filter(|_| self.awaited).map(|peer| Rival {
            peer,
            is_live: in_conflict,
            interval: self.interval,
            heard: self.heard,
            run: (cx.now, 0),
            restart_is_untold: may_be_clone && !in_conflict,
        });
        if self
            .rival
            .is_none_or(|rival| !rival.restart_is_untold && !rival.is_live)
        {
            self.tell_restart(cx);
        }
        self.serve_identity(cx);
    }

    pub fn adopt(&mut self, cx: &mut Context, peer: PeerId) {
        self.peer = Some(peer);
        self.last_beat = None;
        self.unproven = None;
        self.probing.restart();
        self.acquit(cx.panel.pull);
        self.take_profile(cx);
    }

    fn take_profile(&mut self, cx: &mut Context) {
        let Some(session) = self.peer.and_then(|peer| cx.session(peer)) else {
            return;
        };
        self.incarnation = Some(session.profile.incarnation);
        self.changed = true;
        if self.labels != session.profile.labels {
            self.labels = session.profile.labels.clone();
            cx.groups.admit(cx.now, self.id, &self.name, &self.labels);
        }
    }

    fn tell_restart(&mut self, cx: &mut Context) {
        self.counts.restarts += 1;
        cx.tell(Event {
            injected: self.faults.touch(self.heard),
            ..self.event(cx, EventKind::Restarted)
        });
    }

    fn tell_untold_restart(&mut self, cx: &mut Context) {
        if self
            .rival
            .as_mut()
            .is_some_and(|rival| std::mem::take(&mut rival.restart_is_untold))
        {
            self.tell_restart(cx);
        }
    }

    /// A beat from any agent but the current one. True if that agent has now taken over.
    pub fn hear_rival(&mut self, cx: &mut Context, peer: PeerId) -> bool {
        if cx.session(peer).map(|session| session.profile.incarnation) == self.incarnation {
            return false;
        }
        let mut rival = self.rival.unwrap_or(Rival {
            peer,
            is_live: false,
            interval: self.interval,
            heard: cx.now,
            run: (cx.now, 0),
            restart_is_untold: false,
        });
        if cx.now.since(rival.heard) > rival.lapse() {
            rival.run = (cx.now, 0);
        }
        (rival.peer, rival.heard) = (peer, cx.now);
        rival.run.1 = rival.run.1.saturating_add(1);
        self.rival = Some(rival);
        if rival.run.1 < PROOF_OF_LIFE {
            return false;
        }
        let has_lasted = cx.now.since(rival.run.0) >= Span::from_secs(1);
        if cx.now.since(self.heard) > self.interval * 2 || !self.awaited {
            let takes_over = has_lasted || self.state.counts();
            if takes_over {
                self.yield_to(cx, rival);
            }
            return takes_over;
        }
        if has_lasted && !rival.is_live {
            self.rival = Some(Rival {
                is_live: true,
                restart_is_untold: false,
                ..rival
            });
            let addresses: Vec<_> = self.addresses(cx).iter().map(ToString::to_string).collect();
            self.enter_with(cx, State::Conflict, |event| {
                event.detail = Some(format!(
                    "two agents use this name: {}",
                    addresses.join(" and ")
                ));
            });
        }
        false
    }

    fn yield_to(&mut self, cx: &mut Context, rival: Rival) {
        self.rival = self.peer.map(|peer| Rival {
            peer,
            heard: self.heard,
            run: (cx.now, 0),
            restart_is_untold: false,
            ..rival
        });
        self.adopt(cx, rival.peer);
    }

    pub fn hear_goodbye(&mut self, cx: &mut Context, peer: PeerId) {
        let survivor = self.rival.filter(|rival| rival.is_live);
        if let Some(rival) = survivor.filter(|_| self.peer == Some(peer)) {
            self.yield_to(cx, rival);
        }
        if self.peer != Some(peer) {
            return self.lose_rival(cx, peer);
        }
        if self.state == State::Left {
            return;
        }
        self.draw(cx);
        self.tell_untold_restart(cx);
        self.abandon_incident(cx);
        self.end_faults(cx, None, |_| true);
        self.acquit(u32::MAX);
        self.awaited = false;
        self.enter(cx, State::Left);
        self.heard = cx.now;
    }

    pub fn lose_session(&mut self, cx: &mut Context, peer: PeerId) {
        if self.peer == Some(peer) {
            self.peer = None;
        }
        self.lose_rival(cx, peer);
    }

    fn lose_rival(&mut self, cx: &mut Context, peer: PeerId) {
        if self.rival.is_some_and(|rival| rival.peer == peer) {
            self.tell_untold_restart(cx);
            self.rival = None;
            if self.state == State::Conflict {
                self.resume(cx);
            }
        }
    }

    pub fn hear_unproven(&mut self, cx: &mut Context, unproven: Unproven) {
        self.unproven = Some(unproven);
        // They may be replays, so they never change what is known of a node.
        if self.counts.beats == 0 && matches!(self.state, State::Unseen | State::Unknown) {
            self.probing.confirmed = cx.now + UNPROVEN_LAPSE;
            let hint = self.hint(cx);
            self.enter_with(cx, State::Unknown, |event| event.detail = hint);
        }
    }

    fn unproven_lapses(&self) -> Moment {
        self.unproven
            .map_or(Moment::NEVER, |unproven| unproven.heard + UNPROVEN_LAPSE)
    }

    pub fn next_identity_change(&self) -> Moment {
        self.rival
            .map_or(Moment::NEVER, |rival| rival.is_gone_at())
            .min(self.unproven_lapses())
    }

    pub fn serve_identity(&mut self, cx: &mut Context) {
        if let Some(rival) = self.rival.filter(|rival| rival.is_gone_at() <= cx.now) {
            self.lose_rival(cx, rival.peer);
        }
        if self.unproven_lapses() <= cx.now {
            self.unproven = None;
            if self.state == State::Unknown && !self.awaited {
                self.enter(cx, State::Unseen);
            }
        }
    }

    pub fn addresses(&self, cx: &Context) -> Vec<SocketAddr> {
        let rival = self
            .rival
            .filter(|rival| rival.is_live)
            .map(|rival| rival.peer);
        let sessions = self
            .peer
            .into_iter()
            .chain(rival)
            .filter_map(|peer| cx.session(peer));
        sessions.map(|session| session.address).collect()
    }

    pub fn hint(&self, cx: &Context) -> Option<String> {
        if let Some(Unproven { address, .. }) = self.unproven {
            Some(format!(
                "beats arrive from {address} but the challenge goes unanswered: the path may be one-way"
            ))
        } else if self.state == State::Conflict {
            Some("two live agents use this name: give one of them another --name".into())
        } else if self.state.counts() && self.is_one_way(cx) {
            Some("beats arrive but probes go unanswered: the path may be one-way".into())
        } else {
            None
        }
    }
}
