//! A socket for any Unix: times are taken on reading, and drops go uncounted.

// On Linux it is built only to be tested.
#![cfg_attr(target_os = "linux", allow(dead_code))]

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};

use qualm_common::time::Moment;

use super::clock::Clock;
use super::socket::{BATCH, Datagram, SLOT_BYTES, open};

pub struct BatchSocket {
    socket: UdpSocket,
    address: SocketAddr,
    clock: Clock,
    slots: Vec<[u8; SLOT_BYTES]>,
    filled: Vec<(Moment, SocketAddr, usize)>,
}

impl AsFd for BatchSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl BatchSocket {
    pub fn bind(address: SocketAddr, clock: Clock) -> io::Result<Self> {
        Self::over(open(address)?.into(), clock)
    }

    /// Takes any socket of datagrams that does not block.
    pub fn over(socket: UdpSocket, clock: Clock) -> io::Result<Self> {
        Ok(Self {
            address: socket.local_addr()?,
            socket,
            clock,
            slots: vec![[0; SLOT_BYTES]; BATCH],
            filled: Vec::new(),
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn buffer_bytes(&self) -> usize {
        socket2::SockRef::from(&self.socket)
            .recv_buffer_size()
            .unwrap_or(0)
    }

    pub fn receive(&mut self) -> io::Result<bool> {
        self.filled.clear();
        for slot in &mut self.slots {
            match self.socket.recv_from(slot) {
                Ok((length, from)) => self.filled.push((self.clock.now(), from, length)),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(true),
                Err(error) => return Err(error),
            }
        }
        Ok(false)
    }

    pub fn datagrams(&self) -> impl Iterator<Item = Datagram<'_>> {
        let filled = self.filled.iter().zip(&self.slots);
        filled.map(|(&(arrived, from, length), slot)| Datagram {
            arrived,
            from,
            bytes: &slot[..length],
        })
    }

    pub fn new_drops(&mut self) -> u64 {
        0
    }

    pub fn send_several(&self, to: SocketAddr, bytes: &[u8], size: u16) -> io::Result<()> {
        bytes
            .chunks(size.into())
            .try_for_each(|datagram| self.send(to, datagram))
    }

    pub fn send(&self, to: SocketAddr, bytes: &[u8]) -> io::Result<()> {
        self.socket.send_to(bytes, to).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    crate::sys::tests::socket_tests!();
}
