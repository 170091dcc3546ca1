//! What beats, and answers to probes, do to the verdict.
//!
//! Each is taken in two steps. The first measures the wait that it ends, so that analytics can
//! score the detectors as they stood. The second lets the verdict learn from it.

use super::evidence::{self, Arrival, Gap, RoundTrip, Transition};
use super::{Liveness, Reprieve};
use crate::engine::context::Context;
use crate::engine::detectors::Growth;
use crate::model::event::State;
use crate::model::id::PeerId;
use crate::model::message::{Beat, MAX_INTERVAL, MIN_INTERVAL, Probe};
use crate::time::{Moment, Span};

impl Liveness {
    pub fn measure_beat(&mut self, cx: &Context, peer: PeerId, beat: &Beat) -> Arrival {
        if self.peer != Some(peer) && !self.hear_rival(cx, peer) {
            return Arrival::Ignored;
        }
        let last = self.last_beat.as_ref();
        match last {
            // The agent's goodbye overtook this beat.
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
            self.last_beat = Some(*beat);
            self.excused_until = self.excused_until.max(cx.now);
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
        self.last_beat = Some(gap.beat);
        self.judged_incarnation = self.incarnation;
        self.heard = cx.now;
        self.has_beaten = true;
        self.awaits_beats = true;
        self.earlier_silence = Span::ZERO;
        self.unwatched = Span::ZERO;
        self.waited_earlier = Span::ZERO;
        self.reprieve = Reprieve::default();
        self.held_since = None;
        self.witnesses.reached = None;
        self.misses = None;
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
        if let Some(misses) = &mut self.misses {
            misses.note_answer();
        }
        self.probing.in_silence.1 = self.probing.in_silence.1.saturating_add(1);
        if probe.sent >= cx.guard.fair_from {
            self.transit
                .note_round_trip(cx.now, cx.now.since(probe.sent));
        }
        if probe.confirming && self.stale_by().is_none() {
            // The published detectors never hear of this answer, so that their scores stay comparable.
            self.reprieve = Reprieve::new(cx.now, Span::ZERO);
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

    /// Picks the state again when the reason for `down` or `conflict` ends without a new beat.
    pub(super) fn resume(&mut self, cx: &Context) {
        let state = if self.overdue_at(cx) <= cx.now {
            State::Suspect
        } else {
            self.state_when_heard(cx)
        };
        self.enter(cx, state, None);
    }
}
