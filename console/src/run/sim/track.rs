//! A real trace, split into what its host did and what its path did, one beat at a time.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use qualm_common::model::message::{MAX_INTERVAL, MIN_INTERVAL};
use qualm_common::time::{Moment, Span};

use crate::analysis::trace::{self, Row, Trace};
use crate::config::NodePlan;

const MAX_SLOTS: u64 = 50_000_000;
/// How much of one beat's lateness the next inherits. Below 1, so that a sender which sleeps
/// between beats, and so never catches up, is not taken to be late for ever.
const CARRY: f64 = 0.9;

/// In microseconds, and small because a trace may have tens of millions.
#[derive(Clone, Copy)]
struct Slot {
    lateness: u32,
    delay: u32,
}

impl Slot {
    const LOST: u32 = u32::MAX;

    fn new(lateness: u64, delay: u64) -> Self {
        let fit = |micros: u64| micros.min(u64::from(Self::LOST - 1)) as u32;
        Self {
            lateness: fit(lateness),
            delay: fit(delay),
        }
    }
}

pub struct Track {
    interval: Span,
    slots: Vec<Slot>,
}

impl Track {
    pub fn new(trace: Trace) -> Result<Self> {
        let (mean, mut rows) = (trace.interval().as_micros() as i64, trace.rows);
        ensure!(rows.len() >= 2, "a trace needs at least two beats");
        let (first, last) = (rows[0].seq, rows[rows.len() - 1].seq);
        ensure!(last - first < MAX_SLOTS, too_long());
        if !trace.has_send_times {
            for row in &mut rows {
                row.sent = (row.seq - first) as i64 * mean;
            }
        }
        let interval = median_spacing(&rows);
        ensure!(
            (MIN_INTERVAL..=MAX_INTERVAL).contains(&interval),
            "its interval of {interval} is outside the limits of {MIN_INTERVAL} to {MAX_INTERVAL}"
        );
        let slots = slots(&rows, interval)?;
        Ok(Self { interval, slots })
    }
}

fn too_long() -> String {
    format!("it is over the limit of {MAX_SLOTS} intervals")
}

/// The mean would count the stalls.
fn median_spacing(rows: &[Row]) -> Span {
    let samples = rows.windows(2).map(|pair| pair[1].sample(&pair[0]));
    let mut spacings: Vec<Span> = samples.map(|s| s.send_gap / s.slots.into()).collect();
    let middle = spacings.len() / 2;
    *spacings.select_nth_unstable(middle).1
}

/// The two clocks need not agree, so the fastest beat is taken to have had no delay.
fn slots(rows: &[Row], interval: Span) -> Result<Vec<Slot>> {
    let transit = |row: &Row| row.received.saturating_sub(row.sent);
    let fastest = rows.iter().map(transit).min().unwrap_or(0);
    let delay = |row: &Row| transit(row).abs_diff(fastest);
    let lost = Slot {
        lateness: 0,
        delay: Slot::LOST,
    };
    let mut slots = vec![Slot::new(0, delay(&rows[0]))];
    let mut inherited = Span::ZERO;
    for pair in rows.windows(2) {
        let sample = pair[1].sample(&pair[0]);
        let lateness = inherited + sample.send_gap - interval * sample.slots.into();
        let skipped = lateness.as_micros() / interval.as_micros();
        let length = slots.len() as u64 + u64::from(sample.slots) + skipped;
        ensure!(length <= MAX_SLOTS, too_long());
        slots.extend(std::iter::repeat_n(lost, sample.slots as usize - 1));
        let left = (0..=skipped).map(|passed| (lateness - interval * passed).as_micros());
        slots.extend(left.map(|left| Slot::new(left, delay(&pair[1]))));
        inherited = lateness.scaled(if skipped == 0 { CARRY } else { 0.0 });
    }
    Ok(slots)
}

/// Reads each file once, however many nodes follow it.
#[derive(Default)]
pub struct Tracks(BTreeMap<PathBuf, Arc<Track>>);

impl Tracks {
    /// `origin` is the node's first slot.
    pub fn follower(&mut self, node: &NodePlan, origin: Moment) -> Result<Option<Follower>> {
        let Some(plan) = &node.trace else {
            return Ok(None);
        };
        if !self.0.contains_key(&plan.file) {
            let trace = trace::read(&plan.file, &trace::Options::default())?;
            let track = Track::new(trace);
            let track = track.with_context(|| format!("cannot follow {}", plan.file.display()))?;
            self.0.insert(plan.file.clone(), Arc::new(track));
        }
        let track = Arc::clone(&self.0[&plan.file]);
        Ok(Some(Follower {
            interval: node.interval.unwrap_or(track.interval),
            skipped: (track.slots.len() as f64 * plan.skip) as u64,
            origin,
            track,
        }))
    }
}

/// One node's way through a track, which starts again at its end.
#[derive(Clone)]
pub struct Follower {
    track: Arc<Track>,
    pub interval: Span,
    origin: Moment,
    skipped: u64,
}

impl Follower {
    /// The slot that holds `now`, and when it began.
    fn slot(&self, now: Moment) -> (Slot, Moment) {
        let passed = now.since(self.origin).as_micros() / self.interval.as_micros();
        let index = (self.skipped + passed) % self.track.slots.len() as u64;
        let began = self.origin + self.interval * passed;
        (self.track.slots[index as usize], began)
    }

    /// The first start of a slot at or after `now`.
    pub fn align(&self, now: Moment) -> Moment {
        match self.slot(now) {
            (_, began) if began >= now => began,
            (_, began) => began + self.interval,
        }
    }

    pub fn stalled_until(&self, now: Moment) -> Option<Moment> {
        let (slot, began) = self.slot(now);
        Some(began + Span::from_micros(slot.lateness.into())).filter(|&wakes| wakes > now)
    }

    /// Of a datagram that is sent now. None if it is lost.
    pub fn delay(&self, now: Moment) -> Option<Span> {
        let delay = self.slot(now).0.delay;
        (delay != Slot::LOST).then(|| Span::from_micros(delay.into()))
    }
}
