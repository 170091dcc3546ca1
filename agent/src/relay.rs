//! The socket on which local applications hand in their datagrams.

use std::net::{SocketAddr, ToSocketAddrs, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};

use qualm_common::protocol::sender::Sender;
use qualm_common::time::{Moment, Span};

use crate::error::{Context, Error};
use crate::host::Host;
use crate::sys::{self, Clock, DropCounter};

/// What is relayed between two looks at the timer, the monitors' sockets and the room to send.
const BATCH_DATAGRAMS: usize = 32;
const BATCH_BYTES: usize = 32 * 1024;
const RETRY_WHEN_FULL: Span = Span::from_millis(1);
/// The sender moves to another monitor only when it is given data, so some goes through regardless.
const LONGEST_HOLD: Span = Span::from_millis(250);
const COUNT_DROPS_EVERY: Span = Span::from_secs(1);

pub struct RelaySocket {
    socket: UdpSocket,
    buffer: Box<[u8]>,
    drops: DropCounter,
    count_drops_at: Moment,
    /// Datagrams and bytes since the room to send was last checked.
    unchecked: (usize, usize),
    /// While the path to the monitor is full, data waits in this socket's own buffer.
    held_since: Option<Moment>,
}

impl RelaySocket {
    pub fn bind(text: &str, insecure: bool) -> Result<Self, Error> {
        let what = format!("cannot relay on {text:?}");
        let mut found: Vec<SocketAddr> = text
            .to_socket_addrs()
            .context(format_args!("{what} (write it as 127.0.0.1:8125)"))?
            .collect();
        // `localhost` is 127.0.0.1 to most StatsD and syslog clients.
        found.sort_by_key(SocketAddr::is_ipv6);
        let address = *found.first().ok_or("it has no address").context(&what)?;
        if !address.ip().is_loopback() && !insecure {
            return Err(Error::new(format!(
                "{what}: other hosts could send data as this node, so use a loopback address, or pass --insecure"
            )));
        }
        Ok(Self {
            socket: sys::open_socket(address).context(what)?.into(),
            buffer: vec![0; 1 << 16].into(),
            drops: DropCounter::default(),
            count_drops_at: Moment::ZERO,
            unchecked: (0, 0),
            held_since: None,
        })
    }

    pub fn address(&self) -> Result<SocketAddr, Error> {
        self.socket.local_addr().context("the relay's socket")
    }

    /// What to wait on, unless it is holding back.
    pub fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        self.held_since.is_none().then(|| self.socket.as_fd())
    }

    pub fn retry_at(&self, now: Moment) -> Moment {
        self.held_since
            .map_or(Moment::NEVER, |_| now + RETRY_WHEN_FULL)
    }

    /// Relays at most one batch, and no further than the sender's next wake. False means none waited.
    pub fn carry(&mut self, clock: Clock, sender: &mut Sender, host: &mut Host) -> bool {
        let mut carried = false;
        for _ in 0..BATCH_DATAGRAMS {
            let now = clock.now();
            if now >= self.count_drops_at {
                self.count_drops_at = now + COUNT_DROPS_EVERY;
                sender.count_dropped(self.drops.new_drops(self.socket.as_fd()));
            }
            if (carried && now >= sender.next_wake()) || !self.may_send(now, host) {
                break;
            }
            let Ok(length) = self.socket.recv(&mut self.buffer) else {
                break;
            };
            sender.relay(now, &self.buffer[..length], host);
            self.unchecked = (self.unchecked.0 + 1, self.unchecked.1 + length);
            carried = true;
        }
        carried
    }

    fn may_send(&mut self, now: Moment, host: &Host) -> bool {
        if self.unchecked.0 < BATCH_DATAGRAMS && self.unchecked.1 < BATCH_BYTES {
            return true;
        }
        if host.has_room() {
            self.unchecked = (0, 0);
        } else if now.since(*self.held_since.get_or_insert(now)) < LONGEST_HOLD {
            return false;
        }
        self.held_since = None;
        true
    }
}
