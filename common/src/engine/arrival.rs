//! What a beat does: it ends a gap, which the gate lets the detectors learn or keeps from them.

use super::context::Context;
use super::node::Node;
use crate::detector::Sample;
use crate::lazy;
use crate::model::event::{Event, EventKind, State};
use crate::model::id::PeerId;
use crate::model::input::{Output, Request};
use crate::model::message::{Beat, Carrier, MAX_INTERVAL, MIN_INTERVAL, Report};
use crate::model::view::Percentiles;
use crate::text::rounded_ms;
use crate::time::{Moment, Span};

/// The share of loss is taken over about a thousand beats.
const LOSS_MEMORY: f32 = 0.999;
/// The slowest that a node is asked to beat, as a multiple of its own interval.
const MAX_PACE: f64 = 8.0;

impl Node {
    pub fn hear(&mut self, cx: &mut Context, peer: PeerId, beat: &Beat) {
        if self.peer != Some(peer) && !self.hear_rival(cx, peer) {
            return;
        }
        match self.last_beat {
            // A beat that its own goodbye overtook.
            Some(_) if self.state == State::Left => {}
            Some(last) if beat.counter == last.counter => self.counts.duplicates += 1,
            Some(last) if beat.counter < last.counter => self.hear_overtaken(beat),
            _ => self.end_gap(cx, beat),
        }
    }

    fn hear_overtaken(&mut self, beat: &Beat) {
        let counts = &mut self.counts;
        counts.reordered += 1;
        counts.lost = counts.lost.saturating_sub(1);
        counts.recent = ((counts.recent.0 - 1.0).max(0.0), counts.recent.1 + 1.0);
        self.incidents.note_overtaken(beat.counter);
    }

    fn end_gap(&mut self, cx: &mut Context, beat: &Beat) {
        let silence = cx.now.since(self.heard);
        let interval = beat.interval.clamp(MIN_INTERVAL, MAX_INTERVAL);
        let missing = self
            .last_beat
            .map_or(0, |last| beat.counter - last.counter - 1);
        let counts = &mut self.counts;
        counts.beats += 1;
        counts.lost = counts.lost.saturating_add(missing);
        counts.recent.0 = counts.recent.0 * LOSS_MEMORY + missing.min(1_000) as f32;
        counts.recent.1 = counts.recent.1 * LOSS_MEMORY + 1.0;
        self.draw(cx);
        if self.awaited {
            self.strip.record(self.heard, cx.now, self.timeout(cx, 0));
        }
        let cause = self.close_incident(cx, beat, missing);

        match self.last_beat {
            Some(last) if interval == self.interval && !self.is_excused(cx, self.heard) => {
                self.score_gap(cx, silence);
                self.learn(cx, &sample(&last, beat, silence, missing));
            }
            _ => self.skip_gap(cx, beat, interval),
        }

        self.last_beat = Some(*beat);
        self.acquit(!cx.panel.pull);
        let state = self.state_when_heard(cx);
        self.enter_with(cx, state, |event| {
            event.cause = cause;
            event.silence_ms = cause.map(|_| silence.as_millis_f64());
        });
        self.heard = cx.now;
        self.awaited = true;
        self.held_since = None;
        self.earlier_silence = Span::ZERO;
        self.probing.heard(cx, self.id);
    }

    /// The gate, for a gap or a round trip that began at `start` and ends now.
    pub fn is_excused(&self, cx: &Context, start: Moment) -> bool {
        let outage_after = Span::from_secs(10).max(self.interval * 20);
        start < self.excused_until.max(cx.guard.fair_from) || cx.now.since(start) > outage_after
    }

    fn score_gap(&mut self, cx: &mut Context, silence: Span) {
        let injected = self.faults.touch(self.heard);
        cx.tallies.watched += silence;
        cx.tallies.verdict.add_timeout(self.timeout(cx, 0));
        if self.state == State::Down && !cx.panel.is_pull(0) {
            self.count_false_down(cx, injected);
        }
        for detector in cx.panel.indices().filter(|&i| !cx.panel.is_pull(i)) {
            let (timeout, tally) = (self.bank.timeout(detector), &mut cx.tallies.each[detector]);
            tally.add_timeout(timeout);
            if self.suspects(detector) {
                tally.add_mistake(silence - timeout, injected);
                self.mistakes[detector] = self.mistakes[detector].saturating_add(1);
            }
        }
    }

    pub fn count_false_down(&mut self, cx: &mut Context, injected: bool) {
        cx.tallies
            .verdict
            .add_mistake(cx.now.since(self.since), injected);
        self.counts.false_downs += 1;
    }

    fn learn(&mut self, cx: &mut Context, sample: &Sample) {
        let mistaken = cx.panel.adaptive.filter(|&nfd| self.suspects(nfd));
        let before = mistaken.map(|nfd| (nfd, self.bank.timeout(nfd)));
        self.bank.learn(sample);
        self.gaps.record(sample.gap);
        self.gaps.fade_if_old();
        if let Some((nfd, before)) = before.filter(|&(nfd, was)| self.bank.timeout(nfd) > was) {
            self.tell_growth(cx, nfd, before);
        }
    }

    fn tell_growth(&mut self, cx: &mut Context, nfd: usize, before: Span) {
        let [from, to] = [before, self.bank.timeout(nfd)].map(|t| rounded_ms(t.as_millis_f64()));
        let unfit = if self.bank.is_capped(nfd) {
            ", its cap: the node is unfit"
        } else {
            ""
        };
        cx.tell(Event {
            detail: Some(format!("nfd grew from {from} to {to}{unfit}")),
            injected: self.faults.touch(self.heard),
            ..self.event(cx, EventKind::Threshold)
        });
        if let Some(peer) = self.peer.filter(|_| cx.settings.follow_threshold) {
            let pace = self.interval.as_secs_f64() / self.configured_interval.as_secs_f64();
            let wanted = (pace * self.bank.grown(nfd).unwrap_or(1.0)).clamp(1.0, MAX_PACE);
            cx.outputs
                .push(Output::Request(peer, Request::Pace(wanted as u32)));
        }
    }

    fn skip_gap(&mut self, cx: &mut Context, beat: &Beat, interval: Span) {
        if self.last_beat.is_none() {
            self.configured_interval = interval;
            self.judged_incarnation = self.incarnation;
            self.changed = true;
        }
        if interval != self.interval {
            self.change_interval(cx, interval);
        }
        self.bank.reanchor();
        cx.groups.excuse(self.id);
        // A beat that woke late is off the schedule, so the short gap after it says nothing either.
        if beat.lateness > interval / 4 {
            self.excused_until = self.excused_until.max(cx.now + Span::from_micros(1));
        }
    }

    fn change_interval(&mut self, cx: &Context, interval: Span) {
        let learnt = self.learnt(cx);
        let slowed = interval.as_secs_f64() / self.interval.as_secs_f64();
        self.interval = interval;
        self.rebuild_bank(cx, &learnt);
        self.gaps = Default::default();
        // The slower pace has taken the growth over, so the threshold stays where it was.
        let follows = cx.settings.follow_threshold && self.last_beat.is_some();
        if let Some(nfd) = cx.panel.adaptive.filter(|_| follows) {
            let grown = self.bank.grown(nfd).unwrap_or(1.0);
            self.bank.set_grown(nfd, (grown / slowed).max(1.0));
        }
    }

    pub fn read_report(&mut self, peer: PeerId, report: &Report) {
        if self.peer != Some(peer) {
            return;
        }
        for &(micros, count) in &report.latency {
            self.sched.add(micros, count);
        }
        self.sched.fade_if_old();
        self.sched_ms = Percentiles {
            p50: self.sched.quantile_ms(0.5),
            p99: self.sched.quantile_ms(0.99),
            max: self.sched.max_ms(),
        };
        self.lazy = report.lazy.or(self.lazy);
        self.incidents.note_report(report);
    }
}

fn sample(last: &Beat, beat: &Beat, silence: Span, missing: u64) -> Sample {
    let sent_apart = beat.sent.since(last.sent);
    let mut sample = if (last.carrier, beat.carrier) == (Carrier::Scheduled, Carrier::Scheduled) {
        let mut sample = Sample::new(silence);
        sample.send_gap = sent_apart;
        sample.slots = beat
            .slot
            .saturating_sub(last.slot)
            .clamp(1, u32::MAX.into()) as u32;
        sample
    } else {
        lazy::sample(beat.interval, missing, silence, sent_apart)
    };
    sample.lateness = beat.lateness;
    sample
}
