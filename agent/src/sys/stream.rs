//! What the kernel knows of a TCP connection.

use std::os::fd::BorrowedFd;

/// How many bytes the far end has yet to acknowledge. Gives None if the kernel does not tell.
#[allow(unsafe_code)]
pub fn unacknowledged_bytes(socket: BorrowedFd<'_>) -> Option<usize> {
    use std::os::fd::AsRawFd;

    let mut count: libc::c_int = 0;
    // SAFETY: `SIOCOUTQ`, which has the number of `TIOCOUTQ`, writes one integer.
    let result = unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut count) };
    count.try_into().ok().filter(|_| result == 0)
}

/// Has the socket's kernel drop all that arrives, as a cut cable would, or stop doing so.
pub fn set_deaf(socket: BorrowedFd<'_>, is_deaf: bool) -> std::io::Result<()> {
    let keep_bytes = if is_deaf { 0 } else { u32::MAX };
    let rule = socket2::SockFilter::new((libc::BPF_RET | libc::BPF_K) as u16, 0, 0, keep_bytes);
    socket2::SockRef::from(&socket).attach_filter(&[rule])
}
