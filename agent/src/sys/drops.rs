//! The kernel's count of datagrams that a socket had no room for.

use std::os::fd::BorrowedFd;

#[derive(Debug, Default)]
pub struct DropCounter(u32);

impl DropCounter {
    /// Counts the drops since the last call. It is zero if the kernel does not tell.
    pub fn new_drops(&mut self, socket: BorrowedFd<'_>) -> u64 {
        let total = total_drops(socket).unwrap_or(self.0);
        (total.wrapping_sub(std::mem::replace(&mut self.0, total))).into()
    }
}

/// `SO_RXQ_OVFL` would tell only with the next datagram to get through, too late for a verdict.
#[allow(unsafe_code)]
fn total_drops(socket: BorrowedFd<'_>) -> Option<u32> {
    use std::os::fd::AsRawFd;

    let mut figures = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
    let mut length = size_of_val(&figures) as libc::socklen_t;
    let (fd, into) = (socket.as_raw_fd(), figures.as_mut_ptr().cast());
    // SAFETY: the kernel writes at most `length` bytes.
    let result =
        unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_MEMINFO, into, &mut length) };
    (result == 0).then_some(figures[libc::SK_MEMINFO_DROPS as usize])
}
