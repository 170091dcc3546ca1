//! Runs one detector over one trace.

use std::ops::Range;

use qualm_common::detector::{Detector, Spec};
use qualm_common::model::qos::Tally;
use qualm_common::time::Span;
use serde::Serialize;

use crate::analysis::trace::{Row, Trace};

pub const DEFAULT_WARMUP: usize = 1_000;
/// Scoring takes two gaps, since a detector meets the first with nothing learnt.
const FEWEST_ARRIVALS: usize = 3;

/// A detector as it meets a trace's rows, one by one.
pub struct DetectorRun {
    detector: Detector,
    interval_us: f64,
    previous: Option<Row>,
}

impl DetectorRun {
    pub fn new(spec: &Spec, interval_us: f64) -> Self {
        Self {
            detector: Detector::with_mean_interval(spec, interval_us),
            interval_us,
            previous: None,
        }
    }

    /// Keeps the next gap from being learnt, as after an outage.
    pub fn skip_gap(&mut self) {
        self.previous = None;
        self.detector.reanchor();
    }

    /// The timeout after this arrival.
    #[inline]
    pub fn arrive(&mut self, row: &Row) -> Span {
        if self.detector.is_pull() {
            let delay = row.received - row.sent;
            let round_trip = Span::from_micros(delay.max(0) as u64);
            self.detector.round_trip(round_trip);
            let next_probe_in = self.interval_us - delay as f64;
            return self.detector.timeout_with_probe_in(next_probe_in);
        }
        if let Some(previous) = self.previous.replace(*row) {
            self.detector.learn(&row.sample(&previous));
        }
        self.detector.timeout()
    }
}

/// The arrivals of a trace that count. A detector learns from all that come before them too.
#[derive(Clone, Debug)]
pub struct ScoredRange<'a> {
    pub rows: &'a [Row],
    pub interval_us: f64,
    pub scored: Range<usize>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Score {
    pub spec: Spec,
    pub mistakes: u64,
    pub detection_ms: f64,
    pub detection_p99_ms: f64,
    pub detection_max_ms: f64,
    pub accuracy: f64,
    pub mistakes_per_hour: f64,
    /// The mean length of a mistake.
    pub mistake_ms: f64,
}

impl<'a> ScoredRange<'a> {
    /// All but the warm-up, which is a tenth on a trace too short for it. The error says why nothing can be scored.
    pub fn after_warmup(trace: &'a Trace, warmup: usize) -> Result<Self, String> {
        let arrivals = trace.rows.len();
        if arrivals < FEWEST_ARRIVALS {
            return Err(format!(
                "too few arrivals to score: {arrivals} in order, and it takes {FEWEST_ARRIVALS}"
            ));
        }
        let interval_us = trace.interval_us.ok_or(
            "the beats' times do not advance, so there is no interval to score by: \
             check the columns, or give --interval",
        )?;
        let last = arrivals - 1;
        let first = if warmup < last { warmup } else { arrivals / 10 };
        Ok(Self {
            rows: &trace.rows,
            interval_us,
            scored: first..last,
        })
    }

    /// Splits it into its earlier `share` and the rest.
    pub fn split(&self, share: f64) -> [Self; 2] {
        let Range { start, end } = self.scored;
        let middle = start + (self.scored.len() as f64 * share) as usize;
        [start..middle, middle..end].map(|scored| Self { scored, ..*self })
    }

    pub fn duration(&self) -> Span {
        let at = |row: usize| self.rows[row].received;
        Span::from_micros((at(self.scored.end) - at(self.scored.start)) as u64)
    }
}

/// Passes on each scored arrival's timeout, and the gap that followed it.
fn each_gap(ranges: &[ScoredRange], spec: &Spec, mut take: impl FnMut(Span, Span)) {
    for range in ranges {
        let mut run = DetectorRun::new(spec, range.interval_us);
        for (at, pair) in range.rows[..=range.scored.end].windows(2).enumerate() {
            let timeout = run.arrive(&pair[0]);
            if at >= range.scored.start {
                let gap = pair[1].received - pair[0].received;
                take(timeout, Span::from_micros(gap as u64));
            }
        }
    }
}

pub fn tally(ranges: &[ScoredRange], spec: &Spec) -> Tally {
    let mut tally = Tally::default();
    each_gap(ranges, spec, |timeout, gap| tally.record(timeout, gap));
    tally
}

pub fn score(ranges: &[ScoredRange], spec: &Spec) -> Score {
    let gaps: usize = ranges.iter().map(|s| s.scored.len()).sum();
    let (mut tally, mut longest) = (Tally::default(), LongestTimeouts::new(gaps / 100 + 1));
    each_gap(ranges, spec, |timeout, gap| {
        tally.record(timeout, gap);
        longest.offer(timeout);
    });
    let (p99, max) = longest.shortest_and_longest();
    Score {
        spec: spec.clone(),
        mistakes: tally.mistakes,
        detection_ms: tally.detection_ms(),
        detection_p99_ms: p99.as_millis_f64(),
        detection_max_ms: max.as_millis_f64(),
        accuracy: tally.accuracy(),
        mistakes_per_hour: tally.mistakes_per_hour(),
        mistake_ms: tally.mistake_ms(),
    }
}

/// The `wanted` longest timeouts, which give an exact percentile without keeping them all.
struct LongestTimeouts {
    wanted: usize,
    kept: Vec<Span>,
    /// No timeout at or under this can still be among the longest.
    cutoff: Option<Span>,
}

impl LongestTimeouts {
    fn new(wanted: usize) -> Self {
        Self {
            wanted,
            kept: Vec::new(),
            cutoff: None,
        }
    }

    fn offer(&mut self, timeout: Span) {
        if Some(timeout) > self.cutoff {
            self.kept.push(timeout);
            if self.kept.len() == 2 * self.wanted {
                self.prune();
            }
        }
    }

    fn prune(&mut self) {
        if let Some(last) = self.kept.len().min(self.wanted).checked_sub(1) {
            self.cutoff = Some(*self.kept.select_nth_unstable_by(last, |a, b| b.cmp(a)).1);
            self.kept.truncate(self.wanted);
        }
    }

    fn shortest_and_longest(mut self) -> (Span, Span) {
        self.prune();
        let max = self.kept.into_iter().max();
        (self.cutoff.unwrap_or_default(), max.unwrap_or_default())
    }
}
