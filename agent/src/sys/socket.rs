//! Opens a UDP socket with a large receive buffer.

use std::io;
use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};

/// This holds 0.3 s at 100,000 datagrams a second. The kernel takes memory only as they queue.
pub(super) const WANTED_BUFFER: usize = 16 << 20;

/// Opens a socket that does not block. `[::]` takes IPv4 too.
pub(crate) fn open(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    // Linux cuts a size that is too large down to `net.core.rmem_max`.
    socket.set_recv_buffer_size(WANTED_BUFFER)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    Ok(socket)
}
