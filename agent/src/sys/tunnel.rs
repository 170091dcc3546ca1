//! A device that packets can be turned aside to, and sockets that put them back.

#![allow(unsafe_code)]

use std::ffi::CStr;
use std::fs::File;
use std::io::{self, Read};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;

use nix::errno::Errno;
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Protocol, Socket, Type};

/// Below 1,280 the kernel keeps IPv6 off the device, so that it sends nothing of its own there.
/// Packets that are turned aside are not held to it.
const MTU: i32 = 1_000;
const QUEUED_PACKETS: i32 = 16_384;
const SEND_BUFFER: usize = 16 << 20;
/// The device puts two bytes of flags and the protocol before each frame.
const PREFIX: usize = 4;
const ETHERNET_HEADER: usize = 14;

/// The kernel removes it when this is closed.
pub struct Tunnel {
    file: File,
    pub name: String,
    pub index: u32,
}

fn request_about(device: &str) -> libc::ifreq {
    // SAFETY: all zeros is a valid value of the structure.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (place, byte) in request.ifr_name.iter_mut().zip(device.bytes()) {
        *place = byte as libc::c_char;
    }
    request
}

fn control(target: impl AsFd, action: libc::Ioctl, request: &mut libc::ifreq) -> io::Result<()> {
    // SAFETY: each action that this file uses reads or writes one `ifreq`.
    Errno::result(unsafe { libc::ioctl(target.as_fd().as_raw_fd(), action, &raw mut *request) })?;
    Ok(())
}

impl Tunnel {
    /// It is down, and so drops what it is given.
    pub fn open() -> io::Result<Self> {
        let mut options = File::options();
        options
            .read(true)
            .write(true)
            .custom_flags(libc::O_NONBLOCK);
        let file = options.open("/dev/net/tun")?;
        let mut request = request_about("qualm%d");
        request.ifr_ifru.ifru_flags = libc::IFF_TUN as i16;
        control(&file, libc::TUNSETIFF, &mut request)?;
        let name = request.ifr_name.map(|byte| byte.to_ne_bytes()[0]);
        let name = CStr::from_bytes_until_nul(&name).map_err(io::Error::other)?;
        Ok(Self {
            index: nix::net::if_::if_nametoindex(name)?,
            name: name.to_string_lossy().into_owned(),
            file,
        })
    }

    /// Has it keep what it is given, to be read.
    pub fn bring_up(&self) -> io::Result<()> {
        let (socket, mut request) = (
            Socket::new(Domain::IPV4, Type::DGRAM, None)?,
            request_about(&self.name),
        );
        request.ifr_ifru.ifru_mtu = MTU;
        control(&socket, libc::SIOCSIFMTU as _, &mut request)?;
        request.ifr_ifru.ifru_metric = QUEUED_PACKETS;
        control(&socket, libc::SIOCSIFTXQLEN as _, &mut request)?;
        request.ifr_ifru.ifru_flags = libc::IFF_UP as i16;
        control(&socket, libc::SIOCSIFFLAGS as _, &mut request)
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }

    /// Gives the next frame in the form that [`Resender::send`] takes, if one is waiting.
    pub fn read<'a>(&self, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
        let length = (&self.file).read(buffer).ok()?;
        buffer.get(..length).filter(|frame| frame.len() > PREFIX)
    }
}

/// Sends frames on from an interface, with a mark by which rules can tell them.
pub enum Resender {
    Link(Socket, i32),
    /// The kernel takes a local frame that has no route for a forgery, so these go as IP packets.
    Loopback(Socket, Option<Socket>),
}

impl Resender {
    pub fn open(interface: &str, is_loopback: bool, mark: u32) -> io::Result<Self> {
        let open = |domain, protocol| {
            let socket = Socket::new(domain, Type::from(libc::SOCK_RAW), protocol)?;
            socket.set_nonblocking(true)?;
            setsockopt(&socket, sockopt::Mark, &mark)?;
            setsockopt(&socket, sockopt::SndBufForce, &SEND_BUFFER)
                .or_else(|_| setsockopt(&socket, sockopt::SndBuf, &SEND_BUFFER))?;
            io::Result::Ok(socket)
        };
        let whole_packets = Some(Protocol::from(libc::IPPROTO_RAW));
        Ok(if is_loopback {
            Self::Loopback(
                open(Domain::IPV4, whole_packets)?,
                open(Domain::IPV6, whole_packets).ok(),
            )
        } else {
            Self::Link(
                open(Domain::from(libc::AF_PACKET), None)?,
                nix::net::if_::if_nametoindex(interface)? as i32,
            )
        })
    }

    /// A frame that cannot be sent is lost, as in a full queue.
    pub fn send(&self, read: &[u8]) {
        let (prefix, frame) = read.split_at(PREFIX);
        match self {
            Self::Link(socket, index) => {
                // SAFETY: the address is plain integers, and both pointers come with their lengths.
                unsafe {
                    let mut to: libc::sockaddr_ll = std::mem::zeroed();
                    (to.sll_family, to.sll_ifindex) = (libc::AF_PACKET as u16, *index);
                    to.sll_protocol = u16::from_ne_bytes([prefix[2], prefix[3]]);
                    let (size, to) = (size_of_val(&to) as u32, (&raw const to).cast());
                    libc::sendto(
                        socket.as_raw_fd(),
                        frame.as_ptr().cast(),
                        frame.len(),
                        0,
                        to,
                        size,
                    );
                }
            }
            Self::Loopback(ipv4, ipv6) => {
                let packet = frame.get(ETHERNET_HEADER..).unwrap_or_default();
                if let Some(to) = destination(packet)
                    && let Some(socket) = if to.is_ipv4() {
                        Some(ipv4)
                    } else {
                        ipv6.as_ref()
                    }
                {
                    let _ = socket.send_to(packet, &SocketAddr::new(to, 0).into());
                }
            }
        }
    }
}

fn destination(packet: &[u8]) -> Option<IpAddr> {
    Some(match packet.first()? >> 4 {
        4 => IpAddr::from(*packet.get(16..)?.first_chunk::<4>()?),
        _ => IpAddr::from(*packet.get(24..)?.first_chunk::<16>()?),
    })
}
