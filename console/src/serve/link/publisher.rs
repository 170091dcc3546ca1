//! The sending end of a link.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use qualm_agent::sys::Clock;
use qualm_common::merge::{About, Stamp};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout_at};

use super::frame::Frame;
use super::framer::{Framer, Pulse, may_alter_about};
use super::intake::Resend;
use crate::base::clock::wall_clock;
use crate::base::journal::Entry;
use crate::base::server::Server;

/// One serves a single connection, or everyone who listens on a bus.
pub struct Publisher {
    server: Arc<dyn Server>,
    framer: Framer,
    clock: Clock,
    keep_alive: Option<Duration>,
    next_alive: Instant,
}

impl Publisher {
    pub fn new(server: Arc<dyn Server>, max_bytes: usize, start: Resend) -> Self {
        Self {
            framer: Framer::new(server.journal(), max_bytes, start),
            server,
            clock: Clock::start(),
            keep_alive: None,
            next_alive: Instant::now(),
        }
    }

    /// Leaves out the votes that tell only of detectors which no group here uses.
    pub fn thin(&mut self) {
        self.framer.is_thinned = true;
    }

    pub fn resend(&mut self, wanted: Resend) {
        tracing::debug!("a reader asks for changes from {:?}", wanted.from);
        self.framer.resend(self.server.journal(), wanted);
    }

    /// Waits for something to send. Safe to cancel, and to call again after an error.
    pub async fn next(&mut self) -> Result<Vec<Bytes>> {
        loop {
            let frames = match (self.framer.cursor(), self.keep_alive) {
                (Some(cursor), Some(keep_alive)) => self.follow(cursor, keep_alive).await?,
                (_, Some(_)) => self.snapshot().await?,
                (_, None) => self.about().await.map(|_| Vec::new())?,
            };
            if !frames.is_empty() {
                return frames.iter().map(Frame::encode).collect();
            }
        }
    }

    fn stamp(&self) -> Stamp {
        Stamp {
            sent: self.clock.now(),
            time: wall_clock(),
        }
    }

    async fn about(&mut self) -> Result<About> {
        let server = Arc::clone(&self.server);
        let about = spawn_blocking(move || server.about()).await??;
        self.keep_alive = Some(Duration::from(about.keep_alive).max(Duration::from_millis(1)));
        Ok(about)
    }

    async fn snapshot(&mut self) -> Result<Vec<Frame>> {
        let about = self.about().await?;
        let server = Arc::clone(&self.server);
        let (next, votes) = spawn_blocking(move || server.votes()).await??;
        tracing::debug!("sending a snapshot of {} votes", votes.len());
        let (journal, stamp) = (self.server.journal(), self.stamp());
        Ok(self.framer.snapshot(journal, stamp, &about, next, votes))
    }

    async fn follow(&mut self, cursor: u64, keep_alive: Duration) -> Result<Vec<Frame>> {
        let server = Arc::clone(&self.server);
        let (journal, health) = (server.journal(), server.health());
        let mut seen = cursor;
        while let Ok(batch) = timeout_at(self.next_alive, journal.read_async(seen)).await
            && self.framer.is_thinned
            && batch.entries.iter().all(Entry::is_minor)
            && Instant::now() < self.next_alive
        {
            seen = batch.next();
        }

        // In this order, so that all that the engine decided before its pulse is in the batch.
        let (pulse_age, measured) = (health.since_pulse(), Instant::now());
        let (end, batch) = (journal.end(), journal.read(cursor));
        let about = if may_alter_about(&batch) {
            Some(self.about().await?)
        } else {
            None
        };
        let stamp = self.stamp();
        let mut frames = self.framer.changes(stamp, &batch, about.as_ref());
        if measured >= self.next_alive && batch.next() >= end {
            self.next_alive = measured + keep_alive;
            let (age, blind) = ((pulse_age + measured.elapsed()).into(), health.is_blind());
            frames.extend(self.framer.keep_alive(
                stamp,
                Pulse { age, blind, end },
                keep_alive.into(),
            ));
        }
        Ok(frames)
    }
}
