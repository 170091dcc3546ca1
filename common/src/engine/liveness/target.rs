//! What the failures of a target's probes do to the verdict. Its good replies come as beats.

use super::Liveness;
use super::misses::Misses;
use crate::engine::context::Context;
use crate::model::event::State;
use crate::model::input::TargetNews;
use crate::model::message::{MAX_INTERVAL, MIN_INTERVAL};
use crate::time::{Moment, Span};

impl Liveness {
    /// A target's beat has also answered its routine probe, and the next leaves an interval after it.
    pub fn await_next_reply(&mut self, answered: Moment) {
        self.probing.in_silence = (0, 0);
        self.probing.unanswered = answered + self.interval;
    }

    pub fn hear_of_target(&mut self, cx: &Context, news: &TargetNews) {
        let before = self.finding();
        let was = self.state;
        let misses = self.misses.get_or_insert_default();
        match news {
            TargetNews::Probed { interval } => {
                misses.unprobed = None;
                let interval = (*interval).clamp(MIN_INTERVAL, MAX_INTERVAL);
                if std::mem::replace(&mut self.interval, interval) != interval {
                    self.detector.restart(cx, interval, &[]);
                    self.awaits_beats = false;
                    self.waited_earlier = Span::ZERO;
                }
                self.await_beats(cx);
                self.probing.unanswered = self.probing.unanswered.min(cx.now);
            }
            TargetNews::Unprobed(why) => {
                **misses = Misses::default();
                misses.unprobed = Some(why.clone());
                self.awaits_beats = false;
                self.waited_earlier = Span::ZERO;
                self.last_beat = None;
                self.probing.restart();
                self.detector.clear_suspicion(u32::MAX);
                self.enter(cx, State::Unknown, Some(why.clone()));
            }
            TargetNews::Failing(why) => {
                if misses.note_failure(why) {
                    // The target really failed, so this `down` is no mistake and its gap is not learnt.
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
}
