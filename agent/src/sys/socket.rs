//! What both kinds of `BatchSocket` share.

use std::io;
use std::net::SocketAddr;

use qualm_common::time::Moment;
use socket2::{Domain, Socket, Type};

/// This is longer than any qualm datagram, so a cut one never passes for whole.
pub(super) const SLOT_BYTES: usize = 1_280;
pub(super) const BATCH: usize = 64;
/// This holds 0.3 s at 100,000 datagrams a second. The kernel takes memory only as they queue.
pub(super) const WANTED_BUFFER: usize = 16 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Datagram<'a> {
    /// When the kernel took it in, where it tells.
    pub arrived: Moment,
    pub from: SocketAddr,
    pub bytes: &'a [u8],
}

/// Opens a socket that does not block. `[::]` takes IPv4 too.
pub(crate) fn open(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    // Some systems refuse a size that is too large, where Linux gives what it can.
    let mut sizes = (0..8).map(|halvings| WANTED_BUFFER >> halvings);
    sizes.any(|size| socket.set_recv_buffer_size(size).is_ok());
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    Ok(socket)
}
