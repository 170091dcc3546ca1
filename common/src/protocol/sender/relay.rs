//! Carries an application's datagrams to one monitor, and lets some of them stand in for beats.

use std::collections::VecDeque;

use super::path::MonitorPath;
use super::sink::{Note, Sink};
use crate::lazy::MessageSelector;
use crate::protocol::wire::{Body, MAX_BODY, MAX_PAYLOAD, PIECE_BYTES, Piece};
use crate::time::{Moment, Span};

/// This allows 50,000 datagrams a second, so that one application cannot flood its monitor.
const TIME_PER_DATAGRAM: Span = Span::from_micros(20);
/// How much of that allowance may be used at once.
const BURST: Span = Span::from_millis(250);
/// What waits while no session is open. The oldest goes first.
const BACKLOG_DATAGRAMS: usize = 2_048;
const BACKLOG_BYTES: usize = 1 << 20;
const REPORT_DROPS_EVERY: Span = Span::from_secs(10);

#[derive(Default)]
pub(super) struct Relay {
    used: bool,
    pub selector: MessageSelector,
    backlog: VecDeque<Box<[u8]>>,
    backlog_bytes: usize,
    /// When all that was sent would have left, at exactly the limit.
    paid_until: Moment,
    pub dropped: u64,
    next_drop_report: Moment,
}

impl Relay {
    pub fn is_used(&self) -> bool {
        self.used
    }

    /// Charges a datagram to the allowance, or counts it as dropped if it is past a limit.
    pub fn admit(&mut self, now: Moment, size: usize) -> bool {
        self.used = true;
        let within = size <= MAX_PAYLOAD && self.paid_until <= now + BURST;
        if within {
            let datagrams = size.div_ceil(PIECE_BYTES).max(1) as u64;
            self.paid_until = self.paid_until.max(now) + TIME_PER_DATAGRAM * datagrams;
        }
        self.dropped += u64::from(!within);
        within
    }

    pub fn keep(&mut self, payload: &[u8]) {
        self.backlog.push_back(payload.into());
        self.backlog_bytes += payload.len();
        while self.backlog.len() > BACKLOG_DATAGRAMS || self.backlog_bytes > BACKLOG_BYTES {
            self.backlog_bytes -= self.backlog.pop_front().map_or(0, |oldest| oldest.len());
            self.dropped += 1;
        }
    }

    pub fn flush_backlog(&mut self, paths: &mut [MonitorPath], now: Moment, sink: &mut impl Sink) {
        if self.backlog.is_empty() {
            return;
        }
        let Some(index) = choose_carrier(paths, sink) else {
            return;
        };
        self.backlog_bytes = 0;
        for payload in std::mem::take(&mut self.backlog) {
            send_unstamped(&mut paths[index], now, &payload, sink);
        }
    }

    pub fn report_drops(&mut self, now: Moment, sink: &mut impl Sink) {
        if self.dropped > 0 && now >= self.next_drop_report {
            self.next_drop_report = now + REPORT_DROPS_EVERY;
            sink.note(Note::Dropped(std::mem::take(&mut self.dropped)));
        }
    }
}

/// A higher rank is better, and None cannot carry at all. The current carrier wins a tie.
fn carrier_rank(path: &MonitorPath) -> Option<(bool, bool, bool)> {
    let session = path
        .session
        .as_ref()
        .filter(|session| !session.unknown_to_monitor)?;
    let answers = !path.acks.is_in_doubt(session.round_trip);
    Some((session.ack.forwards, answers, path.carrying))
}

pub(super) fn send_unstamped(
    path: &mut MonitorPath,
    now: Moment,
    payload: &[u8],
    sink: &mut impl Sink,
) {
    if payload.len() <= MAX_BODY {
        return path.send(now, &Body::Data(payload), sink);
    }
    let count = payload.len().div_ceil(PIECE_BYTES) as u8;
    for (index, bytes) in (0..).zip(payload.chunks(PIECE_BYTES)) {
        let piece = Piece {
            index,
            count,
            bytes,
        };
        path.send(now, &Body::Piece(piece), sink);
    }
}

/// Picks the path that relayed data should take.
pub(super) fn choose_carrier(paths: &mut [MonitorPath], sink: &mut impl Sink) -> Option<usize> {
    // The order is reversed, since the last of equals wins and the first path is the preferred one.
    let candidates = paths.iter().enumerate().rev();
    let candidates = candidates.filter_map(|(index, path)| Some((index, carrier_rank(path)?)));
    let (best, (forwards, _, carrying)) =
        candidates.max_by_key(|&(_, carrier_rank)| carrier_rank)?;
    let opening = |path: &MonitorPath| path.chosen && !path.is_open() && !path.acks.is_silent();
    if !forwards && paths.iter().any(opening) {
        // The monitor that is still opening may forward, while this one would drop the data.
        return None;
    }
    if !carrying {
        for (index, path) in paths.iter_mut().enumerate() {
            path.carrying = index == best;
        }
        let through = paths[best].address;
        sink.note(Note::Relaying { through, forwards });
    }
    Some(best)
}
