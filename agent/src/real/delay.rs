//! Holds the packets that a fault has turned aside, and sends each on when its time is up.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::thread::JoinHandle;

use qualm_common::model::fault::{Fault, FaultKind};
use qualm_common::time::{Moment, Span};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::sys::{self, Clock, Resender, Tunnel, Waiter};

/// Past this, packets are dropped, as by a full queue.
const MAX_HELD_BYTES: usize = 64 << 20;
const BYTES_TO_HOLD_ONE: usize = 64;
/// This many packets are read from one device before those that are due are sent.
const BATCH: usize = 64;
/// An agent that wakes later than this after the deadline was frozen, and its packets are stale.
const STALE_AFTER: Span = Span::from_millis(250);

/// What it still holds leaves when this is dropped.
pub struct Delay {
    stop: Option<UnixStream>,
    thread: Option<JoinHandle<()>>,
}

impl Delay {
    pub fn start(fault: Fault, routes: Vec<(Tunnel, Resender)>) -> io::Result<Self> {
        let (stop, stopped) = UnixStream::pair()?;
        let mut queue = Queue {
            fault,
            routes,
            held: BTreeMap::new(),
            bytes: 0,
            ever_held: 0,
            random: SmallRng::seed_from_u64(
                getrandom::u64().map_err(|it| io::Error::other(it.to_string()))?,
            ),
        };
        let (waiter, clock) = (Waiter::new()?, Clock::start());
        let thread = std::thread::Builder::new().name("qualm-delay".into());
        Ok(Self {
            stop: Some(stop),
            thread: Some(thread.spawn(move || queue.run(waiter, clock, &stopped))?),
        })
    }
}

impl Drop for Delay {
    fn drop(&mut self) {
        self.stop.take();
        self.thread.take().map(JoinHandle::join);
    }
}

struct Queue {
    fault: Fault,
    routes: Vec<(Tunnel, Resender)>,
    /// The key is the time to leave and then the order of arrival. The value starts with the route.
    held: BTreeMap<(Moment, u64), (usize, Vec<u8>)>,
    bytes: usize,
    ever_held: u64,
    random: SmallRng,
}

impl Queue {
    fn run(&mut self, mut waiter: Waiter, clock: Clock, stopped: &UnixStream) {
        let (mut buffer, ends) = (vec![0; 1 << 17], Moment::ZERO + self.fault.length);
        loop {
            let due = self
                .held
                .first_key_value()
                .map_or(Moment::NEVER, |(key, _)| key.0);
            let tunnels = self.routes.iter().map(|(tunnel, _)| tunnel.descriptor());
            let sources = std::iter::once(stopped.as_fd())
                .chain(tunnels)
                .map(sys::readable);
            let is_stopped =
                (waiter.wait(sources, clock, due)).map_or(true, |mut it| it.next() == Some(true));
            if clock.now() > ends + STALE_AFTER {
                return;
            }
            // Once it is stopped the rules are gone, so the devices soon run dry.
            while self.take(clock, ends, &mut buffer) && is_stopped {}
            self.release(if is_stopped {
                Moment::NEVER
            } else {
                clock.now()
            });
            if is_stopped {
                return;
            }
        }
    }

    /// Gives whether there was anything to read.
    fn take(&mut self, clock: Clock, ends: Moment, buffer: &mut [u8]) -> bool {
        let before = self.ever_held;
        for (route, (tunnel, _)) in self.routes.iter().enumerate() {
            for _ in 0..BATCH {
                let Some(frame) = tunnel.read(buffer) else {
                    break;
                };
                let wait = match self.fault.kind {
                    FaultKind::Jitter(most) => most.scaled(self.random.random()),
                    FaultKind::Delay(wait) => wait,
                    _ => Span::ZERO,
                };
                // The clock is read after the packet, so that none leaves early.
                let leaves = ends.min(clock.now() + wait);
                self.ever_held += 1;
                if self.bytes < MAX_HELD_BYTES {
                    self.bytes += frame.len() + BYTES_TO_HOLD_ONE;
                    (self.held).insert((leaves, self.ever_held), (route, frame.into()));
                }
            }
        }
        self.ever_held > before
    }

    fn release(&mut self, until: Moment) {
        while let Some(first) = self.held.first_entry().filter(|it| it.key().0 <= until) {
            let (route, frame) = first.remove();
            self.bytes -= frame.len() + BYTES_TO_HOLD_ONE;
            self.routes[route].1.send(&frame);
        }
    }
}
