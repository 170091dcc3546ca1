//! The signs of life toward one monitor: on schedule, or lazily while messages stand in for them.

use super::schedule::Schedule;
use crate::lazy::Stamp;
use crate::model::message::{Beat, Carrier, Laziness, MAX_INTERVAL};
use crate::time::{Moment, Span};

/// After this many pure beats in a row the application is taken to be idle, and beats go back
/// on the schedule, where they share a wake-up with those for other monitors.
const FILLERS_BEFORE_IDLE: u32 = 10;
const MAX_PACE: u32 = 64;

#[derive(Clone, Debug)]
pub(super) struct Stream {
    counter: u64,
    schedule: Schedule,
    pace: u32,
    /// The interval that the last full beat gave. The monitor reads stamps by it.
    announced: Span,
    /// While the stream is lazy, a pure beat is due then, unless a message is selected first.
    filler_due: Option<Moment>,
    fillers_in_a_row: u32,
    /// The beats that an agent without laziness would have sent.
    eager_beats: u64,
    totals: Laziness,
}

impl Stream {
    pub fn new(schedule: Schedule) -> Self {
        Self {
            counter: 0,
            schedule,
            pace: 1,
            announced: schedule.interval(),
            filler_due: None,
            fillers_in_a_row: 0,
            eager_beats: 0,
            totals: Laziness::default(),
        }
    }

    /// Restarts after a time without a session. The counter goes on, since the monitor may know it.
    pub fn resume(&mut self, schedule: Schedule) {
        self.schedule = schedule;
        self.filler_due = None;
    }

    pub fn is_ahead_of(&self, other: &Self) -> bool {
        self.counter > other.counter
    }

    pub fn set_pace(&mut self, pace: u32) {
        self.pace = pace.clamp(1, MAX_PACE);
    }

    pub fn interval(&self) -> Span {
        self.announced
    }

    pub fn due(&self) -> Moment {
        let filler = self.filler_due.unwrap_or(Moment::NEVER);
        filler.min(self.schedule.next())
    }

    /// The beat to send now, if any. On a lazy stream a report is one more message to stamp.
    pub fn beat(
        &mut self,
        now: Moment,
        started: Moment,
        base: Span,
        reports: bool,
    ) -> Option<Beat> {
        let interval = (base * self.pace.into()).min(MAX_INTERVAL);
        let late_for_slot = self.schedule.serve(now, interval);
        if late_for_slot.is_some() {
            self.eager_beats += 1;
            if self.fillers_in_a_row >= FILLERS_BEFORE_IDLE {
                self.filler_due = None;
            }
        }
        let (carrier, lateness) = match self.filler_due {
            None => (Carrier::Scheduled, late_for_slot?),
            Some(due) if now >= due => (Carrier::Filler, now.since(due)),
            Some(_) if reports => (Carrier::Message, Span::ZERO),
            Some(_) => return None,
        };
        self.fillers_in_a_row += u32::from(carrier == Carrier::Filler);
        Some(self.full_beat(now, started, carrier, lateness))
    }

    /// Gives a beat off the schedule, so that a new session need not wait an interval for one.
    pub fn first_beat(&mut self, now: Moment, started: Moment) -> Beat {
        self.eager_beats += 1;
        self.full_beat(now, started, Carrier::Filler, Span::ZERO)
    }

    fn full_beat(
        &mut self,
        now: Moment,
        started: Moment,
        carrier: Carrier,
        lateness: Span,
    ) -> Beat {
        self.counter += 1;
        self.totals.pure_beats += u64::from(carrier != Carrier::Message);
        self.announced = self.schedule.interval();
        self.filler_due = self.filler_due.map(|_| now + self.announced);
        Beat {
            counter: self.counter,
            slot: self.schedule.slot(),
            sent: Moment::ZERO + now.since(started),
            interval: self.announced,
            lateness,
            carrier,
        }
    }

    /// Stamps a selected message, which puts off the next pure beat.
    pub fn stamp(&mut self, now: Moment, started: Moment) -> Stamp {
        self.counter += 1;
        self.filler_due = Some(now + self.announced);
        self.fillers_in_a_row = 0;
        self.totals.stamp_bytes += Stamp::SIZE as u64;
        Stamp::new(self.counter, Moment::ZERO + now.since(started))
    }

    pub fn count_overhead(&mut self, bytes: usize) {
        self.totals.bytes_spent += bytes as u64;
    }

    /// Totals never fall, although a pure beat may come before or after the slot that it fills.
    pub fn laziness(&mut self) -> Laziness {
        let totals = &mut self.totals;
        let saved = self.eager_beats.saturating_sub(totals.pure_beats);
        let gained = self.counter.saturating_sub(self.eager_beats);
        totals.beats_saved = totals.beats_saved.max(saved);
        totals.samples_gained = totals.samples_gained.max(gained);
        *totals
    }
}
