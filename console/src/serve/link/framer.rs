//! Turns a journal into a link's frames. It has no clock and never waits, so the simulator runs it too.

use qualm_common::merge::{About, Stamp};
use qualm_common::model::event::EventKind;
use qualm_common::model::input::Vote;
use qualm_common::time::Span;

use super::frame::{Alive, Changes, Frame, Snapshot};
use super::intake::Resend;
use crate::base::journal::{Batch, Entry, Journal};

/// How the engine was doing just before the journal was read.
#[derive(Clone, Copy)]
pub struct Pulse {
    /// How long ago it last caught up.
    pub age: Span,
    pub blind: bool,
    /// The journal's end at that time.
    pub end: u64,
}

pub struct Framer {
    run: u32,
    max_bytes: usize,
    /// The number of the next entry to send.
    cursor: Option<u64>,
    owes_snapshot: bool,
    /// Its one reader has no use for minor votes.
    pub is_thinned: bool,
}

impl Framer {
    /// Frames stay within `max_bytes`, unless one vote or the config's groups alone exceed it.
    pub fn new(journal: &Journal, max_bytes: usize, start: Resend) -> Self {
        let mut framer = Self {
            run: journal.id,
            max_bytes,
            cursor: None,
            owes_snapshot: false,
            is_thinned: false,
        };
        framer.resend(journal, start);
        framer
    }

    /// Goes back for a reader that missed something. Other readers skip what they already have.
    pub fn resend(&mut self, journal: &Journal, Resend { from, snapshot }: Resend) {
        self.owes_snapshot |= snapshot;
        match from.filter(|from| from.run == journal.id && from.number <= journal.end()) {
            Some(from) => self.cursor = Some(from.number.min(self.cursor.unwrap_or(u64::MAX))),
            None => self.owes_snapshot = true,
        }
    }

    /// Where to read the journal from. None while a snapshot must come first.
    pub fn cursor(&self) -> Option<u64> {
        self.cursor.filter(|_| !self.owes_snapshot)
    }

    /// `votes` are as they stood just before the entry numbered `next`.
    pub fn snapshot(
        &mut self,
        journal: &Journal,
        stamp: Stamp,
        about: &About,
        next: u64,
        votes: Vec<Vote>,
    ) -> Vec<Frame> {
        // Readers that are in step must not be made to jump over the entries before it.
        let mut frames = Vec::new();
        while let Some(cursor) = self.cursor.filter(|&cursor| cursor < next) {
            let mut batch = journal.read(cursor);
            if batch.missed > 0 || batch.entries.is_empty() {
                break;
            }
            batch.entries.truncate((next - cursor) as usize);
            frames.extend(self.changes(stamp, &batch, may_alter_about(&batch).then_some(about)));
        }
        (self.cursor, self.owes_snapshot) = (Some(next), false);

        let chunks = self.split(votes, Some(about));
        let parts = chunks.len();
        frames.extend(chunks.into_iter().enumerate().map(|(part, votes)| {
            let mut frame = Frame::new(self.run, stamp);
            frame.about = (part == 0).then(|| about.clone());
            frame.snapshot = Some(Snapshot {
                next,
                part,
                parts,
                votes,
            });
            frame
        }));
        frames
    }

    /// Gives a keep-alive only if the engine runs, and all that it had decided has been framed.
    pub fn keep_alive(&self, stamp: Stamp, pulse: Pulse, keep_alive: Span) -> Option<Frame> {
        let next = self
            .cursor()
            .filter(|&next| next >= pulse.end && pulse.age < keep_alive * 3)?;
        let mut frame = Frame::new(self.run, stamp);
        frame.alive = Some(Alive {
            next,
            age: pulse.age,
            blind: pulse.blind,
        });
        Some(frame)
    }

    /// `about` must be given if the batch [may alter it](may_alter_about).
    pub fn changes(&mut self, stamp: Stamp, batch: &Batch, about: Option<&About>) -> Vec<Frame> {
        self.owes_snapshot |= batch.missed > 0;
        if batch.entries.is_empty() || batch.missed > 0 {
            return Vec::new();
        }
        self.cursor = Some(batch.next());
        let numbered = (batch.first..).zip(&batch.entries);
        let entries = numbered.filter_map(|(number, entry)| match entry {
            // It travels inside its vote.
            Entry::Event(event) if event.kind().state().is_some() => None,
            _ if self.is_thinned && entry.is_minor() => None,
            _ => Some((number, entry.clone())),
        });
        let mut chunks = self.split(entries.collect(), about).into_iter().peekable();
        let (mut frames, mut first) = (Vec::new(), batch.first);
        while let Some(entries) = chunks.next() {
            let following = chunks.peek().and_then(|chunk| chunk.first());
            let next = following.map_or(batch.next(), |&(number, _)| number);
            let mut frame = Frame::new(self.run, stamp);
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

pub fn may_alter_about(batch: &Batch) -> bool {
    let mut events = batch.events();
    events.any(|(_, event)| event.kind() == EventKind::Reloaded)
}
