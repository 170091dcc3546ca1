//! A socket that reads in batches, with the kernel's receive times and its count of drops.
//!
//! It calls `recvmmsg` itself because nix's wrapper does not reset the control length between calls.

#![allow(unsafe_code)]

use std::io::{self, IoSlice};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::{Duration, SystemTime};
use std::{mem, ptr};

use foldhash::HashMap;
use nix::errno::Errno;
use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrStorage, sendmsg, setsockopt, sockopt};
use qualm_common::time::{Moment, Span};

use super::clock::Clock;
use super::drops::DropCounter;
use super::socket::{WANTED_BUFFER, open};

/// This is longer than any qualm datagram, so a cut one never passes for whole.
const SLOT_BYTES: usize = 1_280;
const BATCH: usize = 64;
/// Live peers refill the table within an interval, so it is simply emptied when strangers fill it.
const MAX_ROUTES: usize = 1 << 17;

#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    /// When the kernel took it in.
    pub arrived: Moment,
    pub from: SocketAddr,
    pub bytes: &'a [u8],
}

struct Slot {
    bytes: [u8; SLOT_BYTES],
    from: libc::sockaddr_in6,
    /// Aligned room for a timestamp and a destination address.
    control: [u64; 12],
}

pub struct BatchSocket {
    socket: UdpSocket,
    address: SocketAddr,
    clock: Clock,
    slots: Vec<Slot>,
    filled: Vec<(Moment, SocketAddr, usize)>,
    drops: DropCounter,
    /// Which of our addresses each peer wrote to: a NAT or firewall lets only that one answer.
    routes: HashMap<IpAddr, IpAddr>,
}

impl AsFd for BatchSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl BatchSocket {
    pub fn bind(address: SocketAddr, clock: Clock) -> io::Result<Self> {
        let socket = open(address)?;
        match address.ip() {
            ip if !ip.is_unspecified() => {}
            IpAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?,
            IpAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?,
        }
        Self::over(socket.into(), clock)
    }

    /// Takes any socket of datagrams that does not block.
    pub fn over(socket: UdpSocket, clock: Clock) -> io::Result<Self> {
        // Passes `net.core.rmem_max`, but only with CAP_NET_ADMIN.
        let _ = setsockopt(&socket, sockopt::RcvBufForce, &WANTED_BUFFER)
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &WANTED_BUFFER));
        // Probes to hosts that have just lost power wait in the send buffer, and must leave room for others.
        let _ = setsockopt(&socket, sockopt::SndBufForce, &WANTED_BUFFER)
            .or_else(|_| setsockopt(&socket, sockopt::SndBuf, &WANTED_BUFFER));
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        Ok(Self {
            address: socket.local_addr()?,
            socket,
            clock,
            // SAFETY: a slot is plain integers.
            slots: (0..BATCH).map(|_| unsafe { mem::zeroed() }).collect(),
            filled: Vec::with_capacity(BATCH),
            drops: DropCounter::default(),
            routes: HashMap::default(),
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

    /// Reads one batch for [`Self::datagrams`], and says whether that emptied the socket.
    pub fn receive(&mut self) -> io::Result<bool> {
        self.filled.clear();
        // SAFETY: both are integers and pointers, for which zero is valid.
        let (mut buffers, mut headers): ([libc::iovec; BATCH], [libc::mmsghdr; BATCH]) =
            unsafe { (mem::zeroed(), mem::zeroed()) };
        for ((slot, buffer), header) in self.slots.iter_mut().zip(&mut buffers).zip(&mut headers) {
            buffer.iov_base = slot.bytes.as_mut_ptr().cast();
            buffer.iov_len = SLOT_BYTES;
            header.msg_hdr.msg_name = (&raw mut slot.from).cast();
            header.msg_hdr.msg_namelen = size_of_val(&slot.from) as _;
            header.msg_hdr.msg_iov = buffer;
            header.msg_hdr.msg_iovlen = 1;
            header.msg_hdr.msg_control = slot.control.as_mut_ptr().cast();
            header.msg_hdr.msg_controllen = size_of_val(&slot.control) as _;
        }
        let fd = self.socket.as_raw_fd();
        // SAFETY: each header points to live buffers of the sizes that it states.
        let count =
            unsafe { libc::recvmmsg(fd, headers.as_mut_ptr(), BATCH as _, 0, ptr::null_mut()) };
        let count = match Errno::result(count) {
            Err(Errno::EAGAIN) => return Ok(true),
            other => other? as usize,
        };
        // The kernel stamps with the wall clock, so only a datagram's age carries over to ours.
        let (now, wall) = (
            self.clock.now(),
            SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(),
        );
        for (header, slot) in headers[..count].iter().zip(&self.slots) {
            let (stamp, to) = read_control(&header.msg_hdr);
            let from = read_address(&slot.from);
            if let Some(to) = to {
                if self.routes.len() >= MAX_ROUTES {
                    self.routes.clear();
                }
                self.routes.insert(from.ip(), to);
            }
            let age = wall.saturating_sub(stamp.unwrap_or(wall));
            self.filled
                .push((now - Span::from(age), from, header.msg_len as usize));
        }
        Ok(count < BATCH)
    }

    pub fn datagrams(&self) -> impl Iterator<Item = Datagram<'_>> {
        let filled = self.filled.iter().zip(&self.slots);
        filled.map(|(&(arrived, from, length), slot)| Datagram {
            arrived,
            from,
            bytes: &slot.bytes[..length],
        })
    }

    /// Datagrams that the socket had no room for since the last call.
    pub fn new_drops(&mut self) -> u64 {
        self.drops.new_drops(self.socket.as_fd())
    }

    /// Sends up to 64 datagrams of one size, laid end to end, for little more than the cost of one.
    pub fn send_several(&self, to: SocketAddr, bytes: &[u8], size: u16) -> io::Result<()> {
        if self
            .send_with(to, bytes, ControlMessage::UdpGsoSegments(&size))
            .is_ok()
        {
            return Ok(());
        }
        // Not every kernel and network card can split them.
        bytes
            .chunks(size.into())
            .try_for_each(|datagram| self.send(to, datagram))
    }

    fn send_with(
        &self,
        to: SocketAddr,
        bytes: &[u8],
        control: ControlMessage,
    ) -> nix::Result<usize> {
        let (fd, to) = (self.socket.as_raw_fd(), SockaddrStorage::from(to));
        let flags = MsgFlags::empty();
        sendmsg(fd, &[IoSlice::new(bytes)], &[control], flags, Some(&to))
    }

    pub fn send(&self, to: SocketAddr, bytes: &[u8]) -> io::Result<()> {
        let send = |source: ControlMessage| self.send_with(to, bytes, source);
        match self.routes.get(&to.ip()) {
            Some(&IpAddr::V4(source)) => send(ControlMessage::Ipv4PacketInfo(&libc::in_pktinfo {
                ipi_ifindex: 0,
                ipi_spec_dst: libc::in_addr {
                    s_addr: source.to_bits().to_be(),
                },
                ipi_addr: libc::in_addr { s_addr: 0 },
            }))?,
            Some(&IpAddr::V6(source)) => {
                send(ControlMessage::Ipv6PacketInfo(&libc::in6_pktinfo {
                    ipi6_addr: libc::in6_addr {
                        s6_addr: source.octets(),
                    },
                    ipi6_ifindex: 0,
                }))?
            }
            None => self.socket.send_to(bytes, to)?,
        };
        Ok(())
    }
}

fn read_address(raw: &libc::sockaddr_in6) -> SocketAddr {
    let port = u16::from_be(raw.sin6_port);
    if i32::from(raw.sin6_family) == libc::AF_INET {
        // An IPv4 address lies where IPv6 keeps its flow label.
        return (Ipv4Addr::from(raw.sin6_flowinfo.to_ne_bytes()), port).into();
    }
    SocketAddrV6::new(raw.sin6_addr.s6_addr.into(), port, 0, raw.sin6_scope_id).into()
}

/// The receive time since the Unix epoch, and the address that the datagram was sent to.
fn read_control(header: &libc::msghdr) -> (Option<Duration>, Option<IpAddr>) {
    let (mut stamp, mut to) = (None, None);
    // SAFETY: the kernel filled the control buffer, which has room for both messages, and each
    // payload is read as the type that its level and kind promise.
    unsafe {
        let mut next = libc::CMSG_FIRSTHDR(header);
        while let Some(message) = next.as_ref() {
            let data = libc::CMSG_DATA(next);
            match (message.cmsg_level, message.cmsg_type) {
                (libc::SOL_SOCKET, libc::SCM_TIMESTAMPNS) => {
                    let time = data.cast::<libc::timespec>().read_unaligned();
                    stamp = Some(Duration::new(time.tv_sec as u64, time.tv_nsec as u32));
                }
                (libc::IPPROTO_IP, libc::IP_PKTINFO) => {
                    let info = data.cast::<libc::in_pktinfo>().read_unaligned();
                    to = Some(Ipv4Addr::from(info.ipi_spec_dst.s_addr.to_ne_bytes()).into());
                }
                (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => {
                    let info = data.cast::<libc::in6_pktinfo>().read_unaligned();
                    to = Some(Ipv6Addr::from(info.ipi6_addr.s6_addr).into());
                }
                _ => {}
            }
            next = libc::CMSG_NXTHDR(header, next);
        }
    }
    (stamp, to)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn receives_in_order_and_replies() {
        let clock = Clock::start();
        let mut socket = BatchSocket::bind("127.0.0.1:0".parse().unwrap(), clock).unwrap();
        let peer = UdpSocket::bind("127.0.0.1:0").unwrap();
        for number in 0..100u8 {
            peer.send_to(&[number], socket.address()).unwrap();
        }
        let mut seen = Vec::new();
        while seen.len() < 100 {
            assert!(crate::sys::wait_for_any(
                [socket.as_fd()],
                std::time::Duration::from_secs(60).into()
            ));
            socket.receive().unwrap();
            seen.extend(
                socket
                    .datagrams()
                    .map(|datagram| (datagram.bytes[0], datagram.from)),
            );
        }
        let from = peer.local_addr().unwrap();
        assert_eq!(seen, (0..100).map(|n| (n, from)).collect::<Vec<_>>());
        socket.send(from, b"ok").unwrap();
        socket.send_several(from, b"okok", 2).unwrap();
        for _ in 0..3 {
            assert_eq!(peer.recv_from(&mut [0; 8]).unwrap(), (2, socket.address()));
        }
    }

    #[test]
    fn a_reply_comes_from_the_address_that_was_written_to() {
        let mut socket = BatchSocket::bind("0.0.0.0:0".parse().unwrap(), Clock::start()).unwrap();
        let second = SocketAddr::from(([127, 0, 0, 2], socket.address().port()));
        let peer = UdpSocket::bind("127.0.0.1:0").unwrap();
        peer.send_to(b"?", second).unwrap();
        assert!(crate::sys::wait_for_any(
            [socket.as_fd()],
            Span::from_secs(60)
        ));
        socket.receive().unwrap();
        socket.send(peer.local_addr().unwrap(), b"!").unwrap();
        assert_eq!(peer.recv_from(&mut [0; 8]).unwrap().1, second);
    }

    #[test]
    fn an_overflow_is_counted_before_anything_is_read() {
        let mut socket = BatchSocket::bind("127.0.0.1:0".parse().unwrap(), Clock::start()).unwrap();
        setsockopt(&socket.socket, sockopt::RcvBuf, &1).unwrap();
        let peer = UdpSocket::bind("127.0.0.1:0").unwrap();
        for _ in 0..100 {
            peer.send_to(&[0; 1_000], socket.address()).unwrap();
        }
        assert!(socket.new_drops() > 0);
    }
}
