//! Datagrams of sessions that the monitor does not know, which are counted as replays only after a wait.
//!
//! A live agent sends them too, after the monitor has restarted or has forgotten it. They cannot
//! be verified, but that agent soon proves itself with a new handshake, and a recording cannot.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use super::io::Received;
use super::rejections::Rejections;
use crate::model::input::Rejection;
use crate::protocol::wire::{Header, Kind};

/// The wait is counted in sweeps of a second, so that a monitor that stalled blames nobody.
const GRACE_SWEEPS: u8 = 4;
/// For this long after the start, a goodbye may be meant for the monitor's previous run.
const FIRST_SWEEPS: u64 = 10;
/// A network reorders or copies a few datagrams. More than this many are a replay.
const MAX_OUT_OF_ORDER: u8 = 64;
/// Past this many senders, datagrams are counted at once.
const MAX_SENDERS: usize = 1 << 17;

#[derive(Clone, Copy, PartialEq)]
enum Standing {
    Undecided,
    /// It shook hands for this session. It uses its old one until it has heard so.
    Proven(u32),
    Left,
    Replaying,
}

struct Stray {
    standing: Standing,
    uncounted: u64,
    source: SocketAddr,
    /// The session and counter of its last datagram that was in order.
    newest: (u32, u64),
    out_of_order: u8,
    sweeps_left: u8,
}

impl Stray {
    fn new(standing: Standing, source: SocketAddr) -> Self {
        Self {
            standing,
            uncounted: 0,
            source,
            newest: (0, 0),
            out_of_order: 0,
            sweeps_left: GRACE_SWEEPS,
        }
    }

    fn note_order(&mut self, header: Header) {
        if header.session == self.newest.0 && header.counter <= self.newest.1 {
            self.out_of_order = self.out_of_order.saturating_add(1);
        } else {
            self.newest = (header.session, header.counter);
        }
    }

    fn count_as_replays(&mut self, rejections: &mut Rejections) {
        (self.standing, self.sweeps_left) = (Standing::Replaying, GRACE_SWEEPS);
        let count = std::mem::take(&mut self.uncounted);
        rejections.count(Rejection::Replayed, count, self.source);
    }
}

#[derive(Default)]
pub(super) struct Strays {
    by_incarnation: BTreeMap<u32, Stray>,
    sweeps: u64,
}

impl Strays {
    fn entry(&mut self, received: &Received<'_>) -> Option<&mut Stray> {
        let (all, sender) = (&mut self.by_incarnation, received.frame.header.sender);
        let new = || Stray::new(Standing::Undecided, received.from);
        (all.len() < MAX_SENDERS || all.contains_key(&sender))
            .then(|| all.entry(sender).or_insert_with(new))
    }

    pub fn hold(&mut self, received: &Received<'_>, rejections: &mut Rejections) {
        let (header, has_just_started) = (received.frame.header, self.sweeps < FIRST_SWEEPS);
        let Some(stray) = self.entry(received) else {
            return rejections.count(Rejection::Replayed, 1, received.from);
        };
        // The session that it proved is over too, so it must prove itself again.
        if stray.standing == Standing::Proven(header.session) {
            *stray = Stray::new(Standing::Undecided, received.from);
        }
        (stray.uncounted, stray.source) = (stray.uncounted + 1, received.from);
        stray.note_order(header);
        if stray.standing == Standing::Replaying || stray.out_of_order > MAX_OUT_OF_ORDER {
            stray.count_as_replays(rejections);
        } else if has_just_started && matches!(received.frame.kind, Kind::Goodbye | Kind::Released)
        {
            stray.standing = Standing::Left;
        }
    }

    /// The sender of this handshake holds its key, so what it sent before was no replay.
    pub fn excuse(&mut self, received: &Received<'_>) {
        if let Some(stray) = self.entry(received) {
            let session = received.frame.header.session;
            *stray = Stray::new(Standing::Proven(session), received.from);
        }
    }

    /// Call once a second.
    pub fn sweep(&mut self, rejections: &mut Rejections) {
        self.sweeps += 1;
        self.by_incarnation.retain(|_, stray| {
            stray.sweeps_left -= 1;
            if stray.sweeps_left == 0 && stray.standing == Standing::Undecided {
                stray.count_as_replays(rejections);
            }
            stray.sweeps_left > 0
        });
    }
}
