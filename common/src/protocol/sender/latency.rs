//! How late the agent's timer fires, gathered into reports.

use hdrhistogram::Histogram;

use crate::model::message::Report;
use crate::protocol::wire::MAX_BUCKETS;
use crate::time::{Moment, Span};

const REPORT_EVERY: Span = Span::from_secs(1);
/// A stall this long, if it also swallowed a slot, is reported with the beat that ends it.
const NOTABLE_STALL: Span = Span::from_millis(50);
/// Bounds the work after a very long stall.
const MAX_CORRECTIONS: u64 = 1_000;

pub(super) struct Meter {
    /// Microseconds, to two digits. It starts at 1 KiB and grows only during a stall's period.
    histogram: Histogram<u32>,
    /// A value from each filled bucket, since walking the empty ones costs more than ten beats do.
    filled: Vec<u32>,
    since: Moment,
    worst: Span,
}

impl Meter {
    pub fn new(now: Moment) -> Self {
        Self {
            histogram: Histogram::new(2).expect("two digits are allowed"),
            filled: Vec::with_capacity(16),
            since: now,
            worst: Span::ZERO,
        }
    }

    /// Records too the wake-ups that a stall swallowed, each one interval less late than the last.
    pub fn record(&mut self, lateness: Span, interval: Span) {
        self.worst = self.worst.max(lateness);
        let wakeups = lateness.as_micros() / interval.as_micros() + 1;
        let stride = wakeups.div_ceil(MAX_CORRECTIONS);
        for first in (0..wakeups).step_by(stride as usize) {
            let late = saturated((lateness - interval * first).as_micros());
            let count = saturated(stride.min(wakeups - first));
            // It resizes itself, so no 32-bit value is out of range.
            let _ = self.histogram.record_n(late.into(), count);
            if self.histogram.count_at(late.into()) == count {
                self.filled.push(late);
            }
        }
    }

    /// What was recorded since the last report, if one is due.
    pub fn report(&mut self, now: Moment, interval: Span) -> Option<Report> {
        let period = now.since(self.since);
        let stalled = self.worst >= interval.max(NOTABLE_STALL);
        if period.is_zero() || (period + interval / 2 < REPORT_EVERY && !stalled) {
            return None;
        }
        let latency = self.buckets();
        *self = Self::new(now);
        Some(Report {
            period,
            latency,
            ..Report::default()
        })
    }

    /// Merges neighbours if they would not fit in a datagram, upward so that the maximum survives.
    fn buckets(&self) -> Vec<(u32, u32)> {
        let filled = self.filled.iter().map(|&value| {
            let highest = self.histogram.highest_equivalent(value.into());
            let micros = saturated(highest.min(self.worst.as_micros()));
            (micros, self.histogram.count_at(value.into()))
        });
        let mut filled: Vec<_> = filled.collect();
        filled.sort_unstable();
        let merge = |all: (u32, u32), one: &(u32, u32)| (one.0, all.1.saturating_add(one.1));
        let groups = filled.chunks(filled.len().div_ceil(MAX_BUCKETS).max(1));
        groups.map(|g| g.iter().fold((0, 0), merge)).collect()
    }
}

fn saturated(number: u64) -> u32 {
    u32::try_from(number).unwrap_or(u32::MAX)
}
