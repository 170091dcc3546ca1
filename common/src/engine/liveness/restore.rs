//! Takes up the verdict that an earlier run of the monitor, or a checkpoint, had reached.

use super::misses::Misses;
use super::{Liveness, Reprieve};
use crate::engine::context::Context;
use crate::model::diagnosis::Diagnosis;
use crate::model::event::State;
use crate::model::input::Remembered;
use crate::model::message::{MAX_INTERVAL, MIN_INTERVAL};
use crate::model::wording::findings;
use crate::time::Span;

/// Time for agents to notice that the monitor has restarted and to open new sessions.
const TIME_TO_REJOIN: Span = Span::from_secs(2);

impl Liveness {
    /// `goes_on` is true for a checkpoint of the same run, and false after a restart of the monitor.
    pub fn restore(&mut self, cx: &Context, was: &Remembered, goes_on: bool) {
        self.kind = was.kind;
        self.incarnation = was.incarnation;
        self.judged_incarnation = was.incarnation;
        self.unwatched = was.unwatched;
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
            self.state = was.state;
            self.heard = cx.now - was.silence;
            if was_cut_off {
                self.witnesses.reached = Some(cx.now);
                self.reprieve.start = cx.now;
            }
        } else {
            self.heard = cx.now;
            self.earlier_silence = was.silence;
            self.reprieve = Reprieve::new(cx.now, TIME_TO_REJOIN);
            match (was.state, was.lasted) {
                (State::Left, _) => self.state = State::Left,
                // A recording of an earlier release is replayed as that release judged it.
                (_, None) => {}
                (State::Down, _) => {
                    self.enter(cx, State::Down, Some(findings::DOWN_BEFORE_RESTART.into()))
                }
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
}
