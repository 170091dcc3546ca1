//! Carries one agent's lifeline past its proxy, and makes it go dead while the node is cut off.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use qualm_agent::sys::set_deaf;
use socket2::SockRef;

pub struct LifelineProxy {
    listener: TcpListener,
    monitor: SocketAddr,
    /// The connections to the agent and to the monitor.
    ends: Option<[TcpStream; 2]>,
    is_cut: bool,
}

impl LifelineProxy {
    pub fn listen(address: SocketAddr, monitor: SocketAddr) -> io::Result<Self> {
        let listener = TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        Ok(Self {
            listener,
            monitor,
            ends: None,
            is_cut: false,
        })
    }

    pub fn descriptors(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        let ends = self.ends.iter().flatten().map(AsFd::as_fd);
        (ends.chain([self.listener.as_fd()])).filter(|_| !self.is_cut)
    }

    /// Loopback loses nothing, so the kernel is told to drop what the monitor sends.
    pub fn set_cut(&mut self, is_cut: bool) {
        if std::mem::replace(&mut self.is_cut, is_cut) != is_cut
            && let Some([_, monitor]) = &self.ends
        {
            // Where that cannot be done, the node looks stalled.
            let _ = set_deaf(monitor.as_fd(), is_cut);
        }
    }

    pub fn serve(&mut self) {
        if let Some([agent, monitor]) = &mut self.ends {
            let passed = pass_on(agent, monitor).and_then(|is_open| {
                if is_open {
                    pass_on(monitor, agent)
                } else {
                    Ok(false)
                }
            });
            match passed {
                Ok(true) => {}
                Ok(false) => self.ends = None,
                Err(_) => self.reset(),
            }
        }
        if let Ok((agent, _)) = self.listener.accept() {
            self.reset();
            let ends = TcpStream::connect(self.monitor).map(|monitor| [agent, monitor]);
            let prepare = |end: &TcpStream| end.set_nonblocking(true).and(end.set_nodelay(true));
            self.ends = (ends.ok()).filter(|ends| ends.iter().try_for_each(prepare).is_ok());
        }
    }

    fn reset(&mut self) {
        for end in self.ends.take().into_iter().flatten() {
            let _ = SockRef::from(&end).set_linger(Some(Duration::ZERO));
        }
    }
}

/// Gives false once `from` has been closed in good order.
fn pass_on(from: &mut TcpStream, to: &mut TcpStream) -> io::Result<bool> {
    let mut bytes = [0; 64];
    match from.read(&mut bytes) {
        Ok(length) => to.write_all(&bytes[..length]).map(|()| length > 0),
        Err(cause) if cause.kind() == ErrorKind::WouldBlock => Ok(true),
        Err(cause) => Err(cause),
    }
}
