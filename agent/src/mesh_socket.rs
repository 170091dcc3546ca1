//! The socket on which agents probe one another.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};

use qualm_common::model::mesh::DEFAULT_MESH_PORT;

use crate::builder::Builder;
use crate::error::{Context, Error};
use crate::sys;

/// Probes to hosts that have lost power wait in the send buffer, and must leave room for others.
const WANTED_SEND_BUFFER: usize = 1 << 20;

pub struct MeshSocket {
    socket: UdpSocket,
    pub address: SocketAddr,
}

impl MeshSocket {
    /// Without a key, it keeps to loopback as the beats do.
    pub fn bind(settings: &Builder, monitors: &[SocketAddr]) -> Result<Self, Error> {
        let is_local = settings.is_local_only();
        let usual: IpAddr = match (is_local, monitors.first()) {
            (false, _) => Ipv6Addr::UNSPECIFIED.into(),
            (true, Some(SocketAddr::V6(_))) => Ipv6Addr::LOCALHOST.into(),
            (true, _) => Ipv4Addr::LOCALHOST.into(),
        };
        let address = (settings.mesh_listen).unwrap_or((usual, DEFAULT_MESH_PORT).into());
        let what = format!("cannot take the mesh's probes on {address}");
        if is_local && !address.ip().to_canonical().is_loopback() {
            return Err(Error::new(format!(
                "{what}: this agent has no key, so use a loopback address, or pass --key-file or --insecure"
            )));
        }
        let opened = Self::open(address).or_else(|cause| match settings.mesh_listen {
            // The host may have no IPv6.
            None if !is_local => Self::open((Ipv4Addr::UNSPECIFIED, address.port()).into()),
            _ => Err(cause),
        });
        opened.context(format_args!("{what} (--mesh-listen chooses another)"))
    }

    fn open(address: SocketAddr) -> io::Result<Self> {
        let socket = sys::open_socket(address)?;
        // The default size will do where the system refuses.
        let _ = socket.set_send_buffer_size(WANTED_SEND_BUFFER);
        let socket = UdpSocket::from(socket);
        let address = socket.local_addr()?;
        Ok(Self { socket, address })
    }

    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }

    /// A probe that cannot be sent is a lost one, which the report on its path then shows.
    pub fn send(&self, mut to: SocketAddr, datagram: &[u8]) {
        if let (SocketAddr::V6(_), IpAddr::V4(ip)) = (self.address, to.ip()) {
            to.set_ip(ip.to_ipv6_mapped().into());
        }
        let _ = self.socket.send_to(datagram, to);
    }

    pub fn receive(&self, buffer: &mut [u8]) -> Option<(usize, SocketAddr)> {
        self.socket.recv_from(buffer).ok()
    }
}
