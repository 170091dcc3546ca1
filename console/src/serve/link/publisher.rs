//! The sending end of a link.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use qualm_agent::sys::Clock;
use qualm_common::merge::{About, Stamp};
use qualm_common::model::event::EventKind;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout_at};

use super::frame::{Alive, Changes, Frame, Snapshot};
use super::intake::Resend;
use crate::base::clock::wall_clock;
use crate::base::journal::{Batch, Entry};
use crate::base::observer::Observer;

/// One serves a single connection, or everyone who listens on a bus.
pub struct Publisher {
    observer: Arc<dyn Observer>,
    max_bytes: usize,
    clock: Clock,
    /// The number of the next entry to send.
    cursor: Option<u64>,
    owes_snapshot: bool,
    keep_alive: Option<Duration>,
    next_alive: Instant,
}

impl Publisher {
    /// Frames stay within `max_bytes`, unless one vote or the config's groups alone exceed it.
    pub fn new(observer: Arc<dyn Observer>, max_bytes: usize, start: Resend) -> Self {
        let mut publisher = Self {
            observer,
            max_bytes,
            clock: Clock::start(),
            cursor: None,
            owes_snapshot: false,
            keep_alive: None,
            next_alive: Instant::now(),
        };
        publisher.resend(start);
        publisher
    }

    /// Goes back for a reader that missed something. Other readers skip what they already have.
    pub fn resend(&mut self, Resend { from }: Resend) {
        tracing::debug!("a reader asks for changes from {from:?}");
        let journal = self.observer.journal();
        match from.filter(|from| from.run == journal.id && from.number <= journal.end()) {
            Some(from) => self.cursor = Some(from.number.min(self.cursor.unwrap_or(u64::MAX))),
            None => self.owes_snapshot = true,
        }
    }

    /// Waits for something to send. Safe to cancel, and to call again after an error.
    pub async fn next(&mut self) -> Result<Vec<Bytes>> {
        loop {
            let frames = match (self.cursor, self.keep_alive) {
                (Some(cursor), Some(keep_alive)) if !self.owes_snapshot => {
                    self.follow(cursor, keep_alive).await?
                }
                (_, Some(_)) => self.snapshot().await?,
                (_, None) => self.about().await.map(|_| Vec::new())?,
            };
            if !frames.is_empty() {
                return frames.iter().map(Frame::encode).collect();
            }
        }
    }

    fn frame(&self) -> Frame {
        let stamp = Stamp {
            sent: self.clock.now(),
            time: wall_clock(),
        };
        Frame::new(self.observer.journal().id, stamp)
    }

    async fn about(&mut self) -> Result<About> {
        let observer = Arc::clone(&self.observer);
        let about = About::from(&*spawn_blocking(move || observer.settings()).await??);
        self.keep_alive = Some(Duration::from(about.keep_alive).max(Duration::from_millis(1)));
        Ok(about)
    }

    async fn snapshot(&mut self) -> Result<Vec<Frame>> {
        let about = self.about().await?;
        let observer = Arc::clone(&self.observer);
        let (next, votes) = spawn_blocking(move || observer.votes()).await??;

        // Readers that are in step must not be made to jump over the entries before it.
        let mut frames = Vec::new();
        while let Some(cursor) = self.cursor.filter(|&cursor| cursor < next) {
            let mut batch = self.observer.journal().read(cursor);
            if batch.missed > 0 || batch.entries.is_empty() {
                break;
            }
            batch.entries.truncate((next - cursor) as usize);
            self.cursor = Some(batch.next());
            frames.extend(self.changes(&batch, holds_reload(&batch).then_some(&about)));
        }
        (self.cursor, self.owes_snapshot) = (Some(next), false);

        tracing::debug!("sending a snapshot of {} votes", votes.len());
        let chunks = self.split(votes, Some(&about));
        let parts = chunks.len();
        frames.extend(chunks.into_iter().enumerate().map(|(part, votes)| {
            let mut frame = self.frame();
            frame.about = (part == 0).then(|| about.clone());
            frame.snapshot = Some(Snapshot {
                next,
                part,
                parts,
                votes,
            });
            frame
        }));
        Ok(frames)
    }

    async fn follow(&mut self, cursor: u64, keep_alive: Duration) -> Result<Vec<Frame>> {
        let observer = Arc::clone(&self.observer);
        let (journal, health) = (observer.journal(), observer.health());
        let _ = timeout_at(self.next_alive, journal.read_async(cursor)).await;

        // In this order, so that all that the engine decided before its pulse is in the batch.
        let (pulse_age, measured) = (health.since_pulse(), Instant::now());
        let (end, batch) = (journal.end(), journal.read(cursor));
        if batch.missed > 0 {
            self.owes_snapshot = true;
            return Ok(Vec::new());
        }
        let about = match holds_reload(&batch) {
            true => Some(self.about().await?),
            false => None,
        };
        let mut frames = self.changes(&batch, about.as_ref());
        self.cursor = Some(batch.next());

        if measured >= self.next_alive && batch.next() >= end {
            self.next_alive = measured + keep_alive;
            let age = pulse_age + measured.elapsed();
            if age < keep_alive * 3 {
                let mut frame = self.frame();
                frame.alive = Some(Alive {
                    next: batch.next(),
                    age: age.into(),
                    blind: health.is_blind(),
                });
                frames.push(frame);
            }
        }
        Ok(frames)
    }

    fn changes(&self, batch: &Batch, about: Option<&About>) -> Vec<Frame> {
        if batch.entries.is_empty() {
            return Vec::new();
        }
        let numbered = (batch.first..).zip(&batch.entries);
        let entries = numbered.filter_map(|(number, entry)| match entry {
            // It travels inside its vote.
            Entry::Event(event) if event.event.state().is_some() => None,
            _ => Some((number, entry.clone())),
        });
        let mut chunks = self.split(entries.collect(), about).into_iter().peekable();
        let (mut frames, mut first) = (Vec::new(), batch.first);
        while let Some(entries) = chunks.next() {
            let following = chunks.peek().and_then(|chunk| chunk.first());
            let next = following.map_or(batch.next(), |&(number, _)| number);
            let mut frame = self.frame();
            frame.about = about.filter(|_| frames.is_empty()).cloned();
            frame.changes = Some(Changes {
                first: std::mem::replace(&mut first, next),
                next,
                entries,
            });
            frames.push(frame);
        }
        frames
    }

    /// At least one chunk. Only the first may be empty, and it leaves room for `about`.
    fn split<T: serde::Serialize>(&self, items: Vec<T>, about: Option<&About>) -> Vec<Vec<T>> {
        /// More than a frame's own fields take.
        const ENVELOPE: usize = 256;
        let (mut chunks, mut chunk) = (Vec::new(), Vec::new());
        let mut bytes = ENVELOPE + about.map_or(0, size);
        for item in items {
            let needed = size(&item) + 1;
            if bytes + needed > self.max_bytes && bytes > ENVELOPE {
                chunks.push(std::mem::take(&mut chunk));
                bytes = ENVELOPE;
            }
            bytes += needed;
            chunk.push(item);
        }
        chunks.push(chunk);
        chunks
    }
}

fn size(value: &impl serde::Serialize) -> usize {
    serde_json::to_vec(value).map_or(0, |json| json.len())
}

fn holds_reload(batch: &Batch) -> bool {
    let mut events = batch.events();
    events.any(|(_, event)| event.event == EventKind::Reloaded)
}
