//! How late the agent's timer fires, gathered into reports.

use crate::model::histogram::Histogram;
use crate::model::message::Report;
use crate::protocol::wire::MAX_BUCKETS;
use crate::time::{Moment, Span};

const REPORT_EVERY: Span = Span::from_secs(1);
/// A stall this long, if it also swallowed a slot, is reported with the beat that ends it.
const NOTABLE_STALL: Span = Span::from_millis(50);
/// Bounds the work after a very long stall.
const MAX_CORRECTIONS: u64 = 1_000;

pub(super) struct LatencyRecorder {
    histogram: Histogram,
    since: Moment,
    worst: Span,
}

impl LatencyRecorder {
    pub fn new(now: Moment) -> Self {
        Self {
            histogram: Histogram::default(),
            since: now,
            worst: Span::ZERO,
        }
    }

    /// Also records the wake-ups that a stall skipped, each one interval less late than the last.
    pub fn record(&mut self, lateness: Span, interval: Span) {
        self.worst = self.worst.max(lateness);
        let wakeups = lateness.as_micros() / interval.as_micros() + 1;
        let stride = wakeups.div_ceil(MAX_CORRECTIONS);
        for first in (0..wakeups).step_by(stride as usize) {
            let late = saturated((lateness - interval * first).as_micros());
            let count = saturated(stride.min(wakeups - first));
            self.histogram.add_without_widening(late, count);
        }
    }

    /// The longest stall since the last report, if it is worth explaining.
    pub fn stall(&self, interval: Span) -> Option<Span> {
        Some(self.worst).filter(|&worst| worst >= interval.max(NOTABLE_STALL))
    }

    /// What was recorded since the last report, if one is due.
    pub fn report(&mut self, now: Moment, interval: Span) -> Option<Report> {
        let period = now.since(self.since);
        let stalled = self.stall(interval).is_some();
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
        let filled: Vec<_> = self.histogram.upper_bounds().collect();
        let merge = |all: (u32, u32), one: &(u32, u32)| (one.0, all.1.saturating_add(one.1));
        let groups = filled.chunks(filled.len().div_ceil(MAX_BUCKETS).max(1));
        groups.map(|g| g.iter().fold((0, 0), merge)).collect()
    }
}

fn saturated(number: u64) -> u32 {
    u32::try_from(number).unwrap_or(u32::MAX)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Works a report's buckets out with HdrHistogram, as version 1 of the wire defines them.
    fn hdr_buckets(latenesses: &[u64], interval: u64) -> Vec<(u32, u32)> {
        let mut histogram = hdrhistogram::Histogram::<u32>::new(2).unwrap();
        for lateness in latenesses {
            let wakeups = lateness / interval + 1;
            let stride = wakeups.div_ceil(1_000);
            for first in (0..wakeups).step_by(stride as usize) {
                let late = saturated(lateness - interval * first);
                histogram
                    .record_n(late.into(), saturated(stride.min(wakeups - first)))
                    .unwrap();
            }
        }
        let worst = *latenesses.iter().max().unwrap();
        let filled: Vec<_> = histogram.iter_recorded().collect();
        let groups = filled.chunks(filled.len().div_ceil(96)).map(|group| {
            let highest = group[group.len() - 1].value_iterated_to();
            (
                saturated(highest.min(worst)),
                group.iter().map(|bucket| bucket.count_at_value()).sum(),
            )
        });
        groups.collect()
    }

    proptest! {
        #![proptest_config(crate::seeded(512))]

        #[test]
        fn the_buckets_are_those_of_hdrhistogram(
            draws in prop::collection::vec((any::<u64>(), 0..=36_u32), 1..40),
            widest in 0..=36_u32,
            interval in prop_oneof![1_000..200_000_u64, 1_000..3_600_000_000_u64],
        ) {
            let sized = |&(number, bits): &(u64, u32)| number % (1 << bits.min(widest));
            let latenesses: Vec<_> = draws.iter().map(sized).collect();
            let mut recorder = LatencyRecorder::new(Moment::ZERO);
            for &lateness in &latenesses {
                recorder.record(Span::from_micros(lateness), Span::from_micros(interval));
            }
            prop_assert_eq!(recorder.buckets(), hdr_buckets(&latenesses, interval));
        }
    }
}
