//! Carries an application's datagrams to one monitor, and lets some of them stand in for beats.

use std::collections::VecDeque;

use super::link::Link;
use super::{Note, Sender, Sink};
use crate::lazy::{Selector, Stamp};
use crate::protocol::wire::{Body, MAX_BODY, MAX_PAYLOAD, PIECE_BYTES, Piece};
use crate::time::{Moment, Span};

/// 50,000 datagrams a second on the wire, so that one application cannot flood its monitor.
const TIME_A_DATAGRAM: Span = Span::from_micros(20);
/// How much of that allowance may be used at once.
const BURST: Span = Span::from_millis(250);
/// What waits while no session is open. The oldest goes first.
const BACKLOG_DATAGRAMS: usize = 2_048;
const BACKLOG_BYTES: usize = 1 << 20;
const REPORT_DROPS_EVERY: Span = Span::from_secs(10);

#[derive(Default)]
pub(super) struct Relay {
    used: bool,
    selector: Selector,
    backlog: VecDeque<Box<[u8]>>,
    backlog_bytes: usize,
    /// When all that was sent would have left, at exactly the limit.
    paid_until: Moment,
    dropped: u64,
    next_drop_report: Moment,
}

impl Relay {
    pub fn is_used(&self) -> bool {
        self.used
    }

    fn is_within_limits(&mut self, now: Moment, size: usize) -> bool {
        let within = size <= MAX_PAYLOAD && self.paid_until <= now + BURST;
        if within {
            let datagrams = size.div_ceil(PIECE_BYTES).max(1) as u64;
            self.paid_until = self.paid_until.max(now) + TIME_A_DATAGRAM * datagrams;
        }
        within
    }

    fn keep(&mut self, payload: &[u8]) {
        self.backlog.push_back(payload.into());
        self.backlog_bytes += payload.len();
        while self.backlog.len() > BACKLOG_DATAGRAMS || self.backlog_bytes > BACKLOG_BYTES {
            self.backlog_bytes -= self.backlog.pop_front().map_or(0, |oldest| oldest.len());
            self.dropped += 1;
        }
    }

    pub fn report_drops(&mut self, now: Moment, sink: &mut impl Sink) {
        if self.dropped > 0 && now >= self.next_drop_report {
            self.next_drop_report = now + REPORT_DROPS_EVERY;
            sink.note(Note::Dropped(std::mem::take(&mut self.dropped)));
        }
    }
}

/// Higher is better, and None cannot carry at all. Staying put wins a tie.
fn fitness(link: &Link) -> Option<(bool, bool, bool)> {
    let session = link.session.as_ref().filter(|session| !session.disowned)?;
    let answers = !link.contact.is_in_doubt(session.round_trip);
    Some((session.ack.forwards, answers, link.carrying))
}

fn send_unstamped(link: &mut Link, now: Moment, payload: &[u8], sink: &mut impl Sink) {
    if payload.len() <= MAX_BODY {
        return link.send(now, &Body::Data(payload), sink);
    }
    let count = payload.len().div_ceil(PIECE_BYTES) as u8;
    for (index, bytes) in (0..).zip(payload.chunks(PIECE_BYTES)) {
        let piece = Piece {
            index,
            count,
            bytes,
        };
        link.send(now, &Body::Piece(piece), sink);
    }
}

impl Sender {
    /// Sends an application's datagram once, to one monitor. Faults never touch it.
    pub fn relay(&mut self, now: Moment, payload: &[u8], sink: &mut impl Sink) {
        self.relay.used = true;
        if !self.relay.is_within_limits(now, payload.len()) {
            return self.count_dropped(1);
        }
        let Some(index) = self.choose_carrier(sink) else {
            return self.relay.keep(payload);
        };
        self.flush_backlog(now, sink);
        let (link, size) = (&mut self.links[index], payload.len());
        // During a fault it must not vouch for the node, so pure beats resume and suffer the fault.
        let selected = !self.faults.any()
            && size + Stamp::SIZE <= MAX_BODY
            && (self.relay.selector).select(
                now,
                size,
                link.stream.interval(),
                self.selection,
                &mut self.random,
            );
        if selected {
            let stamp = link.stream.stamp(now, self.identity.born);
            link.send(now, &Body::Stamped(stamp, payload), sink);
        } else {
            send_unstamped(link, now, payload, sink);
        }
    }

    /// Adds to the relayed datagrams that the log will report as dropped.
    pub fn count_dropped(&mut self, count: u64) {
        self.relay.dropped += count;
    }

    pub(super) fn flush_backlog(&mut self, now: Moment, sink: &mut impl Sink) {
        if self.relay.backlog.is_empty() {
            return;
        }
        let Some(index) = self.choose_carrier(sink) else {
            return;
        };
        self.relay.backlog_bytes = 0;
        for payload in std::mem::take(&mut self.relay.backlog) {
            send_unstamped(&mut self.links[index], now, &payload, sink);
        }
    }

    fn choose_carrier(&mut self, sink: &mut impl Sink) -> Option<usize> {
        // Reversed, since the last of equals wins and the first link is the preferred one.
        let candidates = self.links.iter().enumerate().rev();
        let candidates = candidates.filter_map(|(index, link)| Some((index, fitness(link)?)));
        let (best, (forwards, _, carrying)) = candidates.max_by_key(|&(_, fitness)| fitness)?;
        let opening = |link: &Link| link.chosen && !link.is_open() && !link.contact.is_silent();
        if !forwards && self.links.iter().any(opening) {
            // That one may forward, where this one would drop the data for certain.
            return None;
        }
        if !carrying {
            for (index, link) in self.links.iter_mut().enumerate() {
                link.carrying = index == best;
            }
            let through = self.links[best].address;
            sink.note(Note::Relaying { through, forwards });
        }
        Some(best)
    }
}
