//! A node whose agent speaks another version of the wire. The monitor can neither hear it nor miss it.

use super::{Liveness, Reprieve};
use crate::engine::context::Context;
use crate::model::event::State;
use crate::model::input::Remembered;
use crate::model::message::describe_mismatch;
use crate::time::{Moment, Span};

/// An agent that is refused tries all of its monitors, and once upgraded beats to only some. So a
/// monitor that never had a session with it drops the matter after this long without a knock.
const STRANGER_TIMEOUT: Span = Span::from_secs(30);

impl Liveness {
    /// A knock can be recorded and played again, so it never lifts a `down`, and never puts one off
    /// for a node whose agent has a session.
    pub fn hear_other_version(&mut self, cx: &Context, agent: u8, monitor: u8) {
        let is_judged = self.peer.is_some() || (self.has_beaten && self.awaits_beats);
        if self.is_target() || (is_judged && !matches!(self.state, State::Down | State::Left)) {
            return;
        }
        self.other_version = Some(describe_mismatch(agent, monitor).into());
        if self.state != State::Down {
            self.heard = cx.now;
            self.earlier_silence = Span::ZERO;
            self.stop_judging(cx);
        }
    }

    /// After a restart of the monitor, the node's silence still says nothing.
    pub(super) fn recall_other_version(&mut self, cx: &Context, was: &Remembered) {
        if let (State::Unknown, Some(hint)) = (was.state, &was.finding.detail)
            && !self.is_target()
        {
            self.other_version = Some(hint.as_str().into());
            self.stop_judging(cx);
        }
    }

    fn stop_judging(&mut self, cx: &Context) {
        self.awaits_beats = false;
        self.waited_earlier = Span::ZERO;
        self.reprieve = Reprieve::default();
        self.unproven = None;
        self.detector.clear_suspicion(u32::MAX);
        self.enter(cx, State::Unknown, self.hint(cx));
    }

    #[inline]
    pub(super) fn other_version_ends(&self) -> Moment {
        if self.other_version.is_some() && self.incarnation.is_none() {
            self.heard + STRANGER_TIMEOUT
        } else {
            Moment::NEVER
        }
    }

    pub(super) fn expire_other_version(&mut self, cx: &Context) {
        if self.other_version_ends() <= cx.now {
            self.other_version = None;
            if self.state == State::Unknown {
                self.enter(cx, State::Unseen, None);
            }
        }
    }
}
