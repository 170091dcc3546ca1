//! When to probe: LA-FD's routine probes, and those that confirm a silence before the verdict falls.

use super::lifeline::Need;
use crate::engine::context::Context;
use crate::model::id::NodeId;
use crate::time::{Moment, Span};

/// Confirming probes within one timeout.
const CONFIRMATIONS: u64 = 4;
/// How much of the budget may be spent at once.
const BURST: Span = Span::from_millis(250);

/// Routine probes to a node that is down come up to this many times further apart.
const MAX_BACKOFF: u64 = 64;

#[derive(Clone, Copy, PartialEq)]
pub enum ProbeKind {
    Routine,
    Confirming,
    Lifeline(Need),
    /// This goes to the node's peers.
    Question,
}

/// Probes wait here for the next `Drained`, when the driver can really send them.
#[derive(Clone, Default)]
pub struct ProbeQueue {
    pub due: Vec<(NodeId, ProbeKind)>,
    pub sent: u64,
    /// When their budgets will have made up for the confirming probes and the questions so far.
    paid_at: [Moment; 2],
}

impl ProbeQueue {
    /// Past the budget the timeout simply runs, so a mass failure starts no storm.
    pub fn add_within_budget(&mut self, cx: &Context, node: NodeId, kind: ProbeKind) {
        let paid_at = &mut self.paid_at[usize::from(kind == ProbeKind::Question)];
        if cx.settings.probe_budget > 0 && *paid_at <= cx.now + BURST {
            let price = Span::from_secs(1) / cx.settings.probe_budget.into();
            *paid_at = cx.now.max(*paid_at) + price;
            self.due.push((node, kind));
        }
    }
}

#[derive(Clone)]
pub struct Probing {
    /// When the first routine probe after the last answered one left.
    pub unanswered: Moment,
    /// Confirming probes sent, and answers heard, since the last beat.
    pub in_silence: (u32, u32),
    /// None until the first beat of a session. `NEVER` while a probe is queued.
    next_routine: Option<Moment>,
    /// How many probe intervals lie between routine probes.
    backoff: u64,
    last_routine: Moment,
    /// When the newest answered routine probe left.
    last_answered: Moment,
    last_confirming: Moment,
}

impl Default for Probing {
    fn default() -> Self {
        Self {
            unanswered: Moment::NEVER,
            in_silence: (0, 0),
            next_routine: None,
            backoff: 1,
            last_routine: Moment::ZERO,
            last_answered: Moment::ZERO,
            last_confirming: Moment::ZERO,
        }
    }
}

impl Probing {
    #[inline]
    pub fn hear_beat(&mut self, now: Moment, node: NodeId, period: Span) {
        self.in_silence = (0, 0);
        let is_queued = self.next_routine == Some(Moment::NEVER);
        if (std::mem::replace(&mut self.backoff, 1) > 1 && !is_queued)
            || self.next_routine.is_none()
        {
            self.next_routine = Some(next_turn(now, node, period));
        }
    }

    /// Probes to an earlier session will never be answered.
    pub fn restart(&mut self) {
        self.unanswered = Moment::NEVER;
        self.next_routine = None;
    }

    pub fn next_routine(&self) -> Moment {
        self.next_routine.unwrap_or(Moment::NEVER)
    }

    pub fn next_confirming(&self, start: Moment, interval: Span, timeout: Span) -> Moment {
        turns(start, interval, timeout)
            .find(|&turn| turn > self.last_confirming)
            .unwrap_or(Moment::NEVER)
    }

    pub fn queue_routine(&mut self, node: NodeId, queue: &mut ProbeQueue) {
        self.next_routine = Some(Moment::NEVER);
        queue.due.push((node, ProbeKind::Routine));
    }

    pub fn queue_confirming(&mut self, cx: &Context, node: NodeId, queue: &mut ProbeQueue) {
        self.last_confirming = cx.now;
        queue.add_within_budget(cx, node, ProbeKind::Confirming);
    }

    pub fn send_routine(&mut self, now: Moment, node: NodeId, period: Span, backs_off: bool) {
        self.backoff = if backs_off {
            (self.backoff * 2).min(MAX_BACKOFF)
        } else {
            1
        };
        self.next_routine = Some(next_turn(now, node, period * self.backoff));
        self.last_routine = now;
        self.unanswered = self.unanswered.min(now);
    }

    /// False if the beat came while the probe waited to leave.
    pub fn send_confirming(&mut self, heard: Moment) -> bool {
        let is_needed = heard < self.last_confirming;
        self.in_silence.0 = self.in_silence.0.saturating_add(is_needed.into());
        is_needed
    }

    /// False if a later routine probe has already been answered.
    pub fn awaits(&self, sent: Moment) -> bool {
        sent > self.last_answered
    }

    pub fn end_round_trip(&mut self, sent: Moment, period: Span) {
        self.last_answered = sent;
        self.unanswered = if self.last_routine > sent {
            self.last_routine.min(sent + period)
        } else {
            Moment::NEVER
        };
    }
}

/// Confirming probes start once a beat is overdue, and are spread over what is left of the timeout.
pub fn turns(start: Moment, interval: Span, timeout: Span) -> impl Iterator<Item = Moment> {
    let overdue = (interval * 3 / 2)
        .max(timeout / 3)
        .min((interval + timeout) / 2);
    (0..CONFIRMATIONS).map(move |k| start + overdue + (timeout - overdue) * k / CONFIRMATIONS)
}

/// Spreads the fleet over the period by the golden ratio, so that probes never bunch.
fn next_turn(now: Moment, node: NodeId, period: Span) -> Moment {
    let phase = period.scaled((f64::from(node.0) * 0.618_034).fract());
    let into_period = (now + phase).as_micros() % period.as_micros();
    now + (period - Span::from_micros(into_period))
}
