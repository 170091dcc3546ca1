//! A second agent under one name. Only its silence tells a restart from a clone.

use crate::model::id::PeerId;
use crate::time::{Moment, Span};

/// Fewer beats than this from a replaced agent were only delayed, and do not show that it lives.
const PROOF_OF_LIFE: u32 = 3;

#[derive(Clone, Copy)]
pub struct Rival {
    pub peer: PeerId,
    /// It has gone on beating beside the current agent, so the node is in conflict.
    pub is_live: bool,
    /// The agent that replaced it is a restart, unless this one turns out to live.
    pub restart_is_pending: bool,
    interval: Span,
    heard: Moment,
    /// The start and the length of its current run of beats.
    run: (Moment, u32),
}

impl Rival {
    pub fn new(peer: PeerId, interval: Span, heard: Moment, now: Moment) -> Self {
        Self {
            peer,
            is_live: false,
            restart_is_pending: false,
            interval,
            heard,
            run: (now, 0),
        }
    }

    /// The rival that `peer` becomes when this one takes its place.
    pub fn swapped(self, peer: PeerId, heard: Moment, now: Moment) -> Self {
        Self {
            is_live: self.is_live,
            ..Self::new(peer, self.interval, heard, now)
        }
    }

    /// Counts a beat. Once there are enough to show that it lives, gives how long they have lasted.
    pub fn hear(&mut self, now: Moment, peer: PeerId) -> Option<Span> {
        if now.since(self.heard) > self.timeout() {
            self.run = (now, 0);
        }
        self.peer = peer;
        self.heard = now;
        self.run.1 = self.run.1.saturating_add(1);
        (self.run.1 >= PROOF_OF_LIFE).then(|| now.since(self.run.0))
    }

    /// Whether it has been heard since it was replaced.
    pub fn has_beaten(self) -> bool {
        self.is_live || self.run.1 >= PROOF_OF_LIFE
    }

    pub fn gone_at(self) -> Moment {
        if self.is_live {
            self.heard + self.timeout()
        } else if self.restart_is_pending {
            self.heard + self.interval * 5 / 2
        } else {
            Moment::NEVER
        }
    }

    fn timeout(self) -> Span {
        Span::from_secs(2).max(self.interval * 5)
    }
}
