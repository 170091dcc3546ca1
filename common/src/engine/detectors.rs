//! Some of one node's detectors, and which of them suspect it.

use std::ops::Range;

use super::context::Context;
use crate::detector::{Bank, Sample};
use crate::time::{Moment, Span};

/// Since when a beat and a probe's answer have been awaited. Each is `NEVER` while none is.
#[derive(Clone, Copy)]
pub struct Waiting {
    pub beat: Moment,
    pub answer: Moment,
    pub interval: Span,
}

impl Waiting {
    /// The same waits, less the time in which the monitor could not hear.
    fn fair(self, cx: &Context) -> Self {
        Self {
            beat: cx.guard.fair_start(self.beat, self.interval),
            answer: cx.guard.fair_start(self.answer, self.interval),
            ..self
        }
    }
}

/// The adaptive threshold grew after a mistake.
pub struct Growth {
    pub from: Span,
    pub to: Span,
    pub is_capped: bool,
}

impl Growth {
    /// How many times its first value the threshold is, for an agent started with this interval.
    pub fn factor(&self, cx: &Context, interval: Span) -> f64 {
        let nfd = cx.detectors.adaptive.unwrap_or(0);
        let first = Bank::new(&cx.settings.detectors[nfd..=nfd], interval).timeout(0);
        self.to.as_micros() as f64 / first.as_micros().max(1) as f64
    }
}

/// What each detector has learnt for good, by its spec.
pub type Learnt = [(String, f64)];

/// A run of the configured detectors. Indices and bits count from the start of the whole list.
#[derive(Clone)]
pub struct Detectors {
    bank: Bank,
    indices: Range<usize>,
    suspected_by: u32,
}

impl Detectors {
    /// The first of the configured detectors.
    pub fn verdict(cx: &Context, interval: Span) -> Self {
        Self::new(cx, 0..1, interval)
    }

    /// All the others.
    pub fn compared(cx: &Context, interval: Span) -> Self {
        Self::new(cx, 1..cx.detectors.specs.len(), interval)
    }

    fn new(cx: &Context, indices: Range<usize>, interval: Span) -> Self {
        Self {
            bank: Bank::new(&cx.settings.detectors[indices.clone()], interval),
            indices,
            suspected_by: 0,
        }
    }

    pub fn bank(&self) -> &Bank {
        &self.bank
    }

    pub fn get(&self, index: usize) -> Opinion<'_> {
        Opinion { of: self, index }
    }

    pub fn iter(&self) -> impl Iterator<Item = Opinion<'_>> {
        self.indices.clone().map(|index| self.get(index))
    }

    pub fn suspected_by(&self) -> u32 {
        self.suspected_by
    }

    pub fn clear_suspicion(&mut self, mask: u32) {
        self.suspected_by &= !mask;
    }

    pub fn next_deadline(&self, cx: &Context, waiting: Waiting) -> Moment {
        let (fair, mut next) = (waiting.fair(cx), Moment::NEVER);
        for opinion in self.iter() {
            if !opinion.suspects() {
                next = next.min(opinion.deadline(cx, fair));
            }
        }
        next
    }

    pub fn serve_deadlines(&mut self, cx: &Context, waiting: Waiting) {
        let fair = waiting.fair(cx);
        let due = self.iter().filter(|it| it.deadline(cx, fair) <= cx.now);
        self.suspected_by |= due.map(|opinion| 1 << opinion.index).sum::<u32>();
    }

    /// Ends a gap. Without a sample the gap is not learnt.
    pub fn end_gap(&mut self, cx: &Context, sample: Option<&Sample>) -> Option<Growth> {
        let mistaken = self.adaptive(cx).filter(|nfd| nfd.suspects());
        let before = mistaken.map(|nfd| (nfd.slot(), nfd.timeout()));
        self.clear_suspicion(!cx.detectors.pull);
        match sample {
            Some(sample) => self.bank.learn(sample),
            None => self.bank.reanchor(),
        }
        let (nfd, from) = sample.and(before)?;
        let to = self.bank.timeout(nfd);
        (to > from).then(|| Growth {
            from,
            to,
            is_capped: self.bank.is_capped(nfd),
        })
    }

    /// Ends the wait for an answer. Without a length the round trip is not learnt.
    pub fn end_round_trip(&mut self, cx: &Context, length: Option<Span>) {
        if let Some(length) = length {
            self.bank.round_trip(length);
        }
        self.clear_suspicion(cx.detectors.pull);
    }

    pub fn learnt(&self, cx: &Context) -> impl Iterator<Item = (String, f64)> {
        self.iter().filter_map(|it| {
            Some((
                cx.detectors.specs[it.index].to_string(),
                self.bank.grown(it.slot())?,
            ))
        })
    }

    /// Starts afresh, but for `learnt` and for who suspects the node.
    pub fn restart(&mut self, cx: &Context, interval: Span, learnt: &Learnt) {
        self.bank = Bank::new(&cx.settings.detectors[self.indices.clone()], interval);
        let specs = &cx.detectors.specs[self.indices.clone()];
        for (spec, grown) in learnt {
            if let Some(slot) = specs.iter().position(|known| **known == **spec) {
                self.bank.set_grown(slot, *grown);
            }
        }
    }

    /// `keeps_threshold` is for a slower pace that the adaptive threshold's own growth asked for.
    pub fn change_interval(&mut self, cx: &Context, interval: Span, keeps_threshold: bool) {
        let before = self.adaptive(cx).map(|nfd| (nfd.slot(), nfd.timeout()));
        self.restart(cx, interval, &Vec::from_iter(self.learnt(cx)));
        // A threshold in intervals has grown with the pace, and one in time has not.
        if let Some((nfd, threshold)) = before.filter(|_| keeps_threshold) {
            self.bank.set_grown(nfd, 1.0);
            let base = self.bank.timeout(nfd).as_micros().max(1);
            let grown = threshold.as_micros() as f64 / base as f64;
            // Rounding must not take a microsecond off.
            self.bank.set_grown(nfd, grown.next_up());
        }
    }

    fn adaptive(&self, cx: &Context) -> Option<Opinion<'_>> {
        let index = cx
            .detectors
            .adaptive
            .filter(|nfd| self.indices.contains(nfd));
        index.map(|index| self.get(index))
    }
}

/// What one detector makes of the node.
#[derive(Clone, Copy)]
pub struct Opinion<'a> {
    of: &'a Detectors,
    pub index: usize,
}

impl Opinion<'_> {
    fn slot(self) -> usize {
        self.index - self.of.indices.start
    }

    pub fn suspects(self) -> bool {
        self.of.suspected_by & (1 << self.index) != 0
    }

    pub fn timeout(self) -> Span {
        self.of.bank.timeout(self.slot())
    }

    /// How long after a crash it suspects, at worst. A pull detector first has to send a probe.
    pub fn detection_time(self, cx: &Context) -> Span {
        match cx.detectors.is_pull(self.index) {
            true => cx.settings.probe_interval + self.timeout(),
            false => self.timeout(),
        }
    }

    pub fn is_capped(self) -> bool {
        self.of.bank.is_capped(self.slot())
    }

    pub fn waiting_since(self, cx: &Context, waiting: Waiting) -> Moment {
        match cx.detectors.is_pull(self.index) {
            true => waiting.answer,
            false => waiting.beat,
        }
    }

    fn deadline(self, cx: &Context, fair: Waiting) -> Moment {
        self.waiting_since(cx, fair) + self.timeout()
    }

    /// The silence that it holds against the node at `at`.
    fn silence(self, cx: &Context, waiting: Waiting, at: Moment) -> Span {
        let since = self.waiting_since(cx, waiting);
        match self.suspects() {
            true => at.since(since),
            false => at.since(cx.guard.fair_start(since, waiting.interval)),
        }
    }

    pub fn level(self, cx: &Context, waiting: Waiting) -> f64 {
        self.of
            .bank
            .level(self.slot(), self.silence(cx, waiting, cx.now))
    }

    pub fn suspicion(self, cx: &Context, waiting: Waiting, at: Moment) -> f64 {
        self.of
            .bank
            .suspicion(self.slot(), self.silence(cx, waiting, at))
    }
}
