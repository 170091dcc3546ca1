//! How long an agent's wake-ups or a service's checks take: lately, and since the process started.

use crate::model::histogram::Histogram;
use crate::model::view::Percentiles;
use crate::time::{Moment, Span};

/// The recent figures cover the running period and the one before it.
const PERIOD: Span = Span::from_secs(30);

/// Each sample is in one of the three histograms.
#[derive(Clone, Default)]
pub struct Latencies {
    earlier: Histogram,
    previous: Histogram,
    running: Histogram,
    running_since: Moment,
}

impl Latencies {
    /// The buckets are as (microseconds, count).
    pub fn add(&mut self, now: Moment, buckets: &[(u32, u32)]) {
        let age = now.since(self.running_since);
        if age >= PERIOD {
            self.end_period();
            if age >= PERIOD * 2 {
                self.end_period();
            }
            self.running_since = now;
        }
        for &(micros, count) in buckets {
            self.running.add(micros, count);
        }
    }

    fn end_period(&mut self) {
        self.earlier.merge(&self.previous);
        self.earlier.fade_if_old();
        self.previous = std::mem::take(&mut self.running);
    }

    pub fn prefetch(&self) {
        self.running.prefetch();
    }

    pub fn is_empty(&self) -> bool {
        self.previous.count() + self.running.count() == 0
    }

    /// These cover the 30 to 60 s up to the latest sample.
    pub fn recent(&self) -> Percentiles {
        let quantile = |share| self.running.quantile_ms_with(&self.previous, share);
        Percentiles {
            p50: quantile(0.5),
            p99: quantile(0.99),
            max: self.running.max_ms().max(self.previous.max_ms()),
        }
    }

    pub fn histogram(&self) -> Histogram {
        let mut all = self.earlier.clone();
        all.merge(&self.previous);
        all.merge(&self.running);
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_spell_leaves_the_recent_figures_within_a_minute_and_stays_in_the_histogram() {
        let mut latencies = Latencies::default();
        for second in 0..=70 {
            let micros = if second < 10 { 900_000 } else { 200 };
            latencies.add(Moment::ZERO + Span::from_secs(second), &[(micros, 2)]);
            match second {
                ..30 => assert!(latencies.recent().p99 > 890.0, "{second}"),
                60.. => assert_eq!(latencies.recent().max, 0.2, "{second}"),
                _ => assert_eq!(latencies.recent().p50, 0.2, "{second}"),
            }
        }
        let all = latencies.histogram();
        assert_eq!((all.count(), all.max_ms()), (142, 900.0));
    }
}
