//! Probes: LA-FD's routine ones, and those that chase an overdue beat before the verdict falls.

use super::context::Context;
use super::node::Node;
use crate::model::event::State;
use crate::model::id::{NodeId, PeerId};
use crate::model::input::{Output, Request};
use crate::model::message::Probe;
use crate::time::{Moment, Span};

/// Confirming probes within one timeout.
const CHASES: u64 = 4;
/// How much of the budget may be spent at once.
const BURST: Span = Span::from_millis(250);

#[derive(Clone)]
pub struct Probing {
    /// When the first routine probe after the last answered one left.
    pub unanswered: Moment,
    /// When the last answer to a confirming probe came.
    pub confirmed: Moment,
    pub round_trip: Option<Span>,
    /// Confirming probes sent, and answers heard, since the last beat.
    pub in_silence: (u32, u32),
    /// None until the first beat of a session. `NEVER` while a probe is queued.
    next_routine: Option<Moment>,
    last_routine: Moment,
    /// When the newest answered routine probe left.
    last_answered: Moment,
    last_chase: Moment,
}

impl Default for Probing {
    fn default() -> Self {
        Self {
            unanswered: Moment::NEVER,
            confirmed: Moment::ZERO,
            round_trip: None,
            in_silence: (0, 0),
            next_routine: None,
            last_routine: Moment::ZERO,
            last_answered: Moment::ZERO,
            last_chase: Moment::ZERO,
        }
    }
}

impl Probing {
    pub fn heard(&mut self, cx: &Context, node: NodeId) {
        self.in_silence = (0, 0);
        self.confirmed = Moment::ZERO;
        if self.next_routine.is_none() {
            self.next_routine = Some(next_turn(cx, node));
        }
    }

    /// Probes to an earlier session will never be answered.
    pub fn restart(&mut self) {
        self.unanswered = Moment::NEVER;
        self.next_routine = None;
    }
}

/// Spreads the fleet over the probe interval by the golden ratio, so that probes never bunch.
fn next_turn(cx: &Context, node: NodeId) -> Moment {
    let period = cx.settings.probe_interval.as_micros();
    let phase = cx
        .settings
        .probe_interval
        .scaled((f64::from(node.0) * 0.618_034).fract());
    let into_period = (cx.now + phase).as_micros() % period;
    cx.now + Span::from_micros(period - into_period)
}

impl Node {
    fn next_routine(&self, cx: &Context) -> Moment {
        let wanted = cx.panel.pull != 0 && self.awaited && self.peer.is_some();
        self.probing
            .next_routine
            .filter(|_| wanted)
            .unwrap_or(Moment::NEVER)
    }

    /// Chases start once a beat is overdue and are spread over what is left of the timeout.
    fn next_chase(&self, cx: &Context) -> Moment {
        let timeout = self.bank.timeout(0);
        let wanted = cx.settings.confirm && !cx.panel.is_pull(0) && timeout > self.interval;
        if !wanted || self.peer.is_none() || !self.state.counts() {
            return Moment::NEVER;
        }
        let overdue = (self.interval * 3 / 2)
            .max(timeout / 3)
            .min((self.interval + timeout) / 2);
        let first = self.verdict_start(cx) + overdue;
        let mut turns = (0..CHASES).map(|k| first + (timeout - overdue) * k / CHASES);
        turns
            .find(|&turn| turn > self.probing.last_chase)
            .unwrap_or(Moment::NEVER)
    }

    pub fn next_probe(&self, cx: &Context) -> Moment {
        self.next_routine(cx).min(self.next_chase(cx))
    }

    pub fn queue_probes(&mut self, cx: &mut Context) {
        if self.next_routine(cx) <= cx.now {
            self.probing.next_routine = Some(Moment::NEVER);
            cx.probes_due.push((self.id, false));
        }
        if self.next_chase(cx) <= cx.now {
            self.probing.last_chase = cx.now;
            // Past the budget the timeout simply runs, so a mass failure starts no storm.
            if cx.settings.probe_budget > 0 && cx.probes_paid <= cx.now + BURST {
                let price = Span::from_secs(1) / cx.settings.probe_budget.into();
                cx.probes_paid = cx.probes_paid.max(cx.now) + price;
                cx.probes_due.push((self.id, true));
            }
        }
    }

    pub fn send_probe(&mut self, cx: &mut Context, confirming: bool) {
        if !confirming {
            self.probing.next_routine = Some(next_turn(cx, self.id));
        }
        // The beat may have come while the probe waited to leave.
        let overtaken = confirming && self.heard >= self.probing.last_chase;
        let Some(peer) = self.peer.filter(|_| !overtaken) else {
            return;
        };
        if confirming {
            self.probing.in_silence.0 = self.probing.in_silence.0.saturating_add(1);
        } else {
            self.probing.last_routine = cx.now;
            self.probing.unanswered = self.probing.unanswered.min(cx.now);
        }
        cx.probes_sent += 1;
        cx.outputs
            .push(Output::Request(peer, Request::Probe { confirming }));
    }

    pub fn hear_answer(&mut self, cx: &mut Context, peer: PeerId, probe: Probe) {
        if self.peer != Some(peer) {
            return;
        }
        self.probing.in_silence.1 = self.probing.in_silence.1.saturating_add(1);
        if probe.confirming {
            // The published detectors never hear of it, so that their scores stay comparable.
            self.probing.confirmed = cx.now;
        } else if probe.sent > self.probing.last_answered {
            self.end_round_trip(cx, probe.sent.min(cx.now));
        }
    }

    fn end_round_trip(&mut self, cx: &mut Context, sent: Moment) {
        self.draw(cx);
        let waiting_since = self.probing.unanswered.min(sent);
        if !self.is_excused(cx, waiting_since) {
            self.score_round_trip(cx, waiting_since);
            let round_trip = cx.now.since(sent);
            self.bank.round_trip(round_trip);
            self.round_trips.record(round_trip);
            self.round_trips.fade_if_old();
            self.probing.round_trip = Some(round_trip);
        }
        let probing = &mut self.probing;
        let more_are_out = probing.last_routine > sent;
        probing.last_answered = sent;
        probing.unanswered = match more_are_out {
            true => probing.last_routine.min(sent + cx.settings.probe_interval),
            false => Moment::NEVER,
        };
        self.acquit(cx.panel.pull);
        if cx.panel.is_pull(0) && self.state == State::Down {
            self.resume(cx);
        }
    }

    fn score_round_trip(&mut self, cx: &mut Context, waiting_since: Moment) {
        let injected = self.faults.touch(waiting_since);
        if cx.panel.is_pull(0) && self.state == State::Down {
            self.count_false_down(cx, injected);
        }
        for detector in cx.panel.indices() {
            if !cx.panel.is_pull(detector) {
                continue;
            }
            let detection = self.timeout(cx, detector);
            let tally = &mut cx.tallies.each[detector];
            tally.add_timeout(detection);
            if self.suspects(detector) {
                let deadline = waiting_since + self.bank.timeout(detector);
                tally.add_mistake(cx.now.since(deadline), injected);
                self.mistakes[detector] = self.mistakes[detector].saturating_add(1);
            }
        }
    }

    /// Beats keep coming, yet probe after probe goes unanswered.
    pub fn is_one_way(&self, cx: &Context) -> bool {
        let patience = (cx.settings.probe_interval * 5).max(Span::from_secs(3));
        self.heard.since(self.probing.unanswered) > patience
    }
}
