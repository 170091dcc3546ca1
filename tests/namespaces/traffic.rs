//! Datagrams that are echoed between two of the lab's hosts, to see what a fault does to them.

use std::net::{SocketAddr, UdpSocket};
use std::os::fd::OwnedFd;
use std::process::Command;
use std::time::{Duration, Instant};

use super::lab::{Host, Lab};

/// Echoes on a port of both IP versions until the tests end.
pub fn echo(lab: &Lab, host: Host, port: u16) -> UdpSocket {
    let socket = lab.within(host, || UdpSocket::bind(("::", port)).unwrap());
    let own = socket.try_clone().unwrap();
    std::thread::spawn(move || {
        let mut buffer = [0; 2_048];
        while let Ok((length @ 1.., from)) = own.recv_from(&mut buffer) {
            let _ = own.send_to(&buffer[..length], from);
        }
    });
    socket
}

/// A process that does nothing, and listens on the socket as far as the kernel can tell.
pub struct Listener(pub std::process::Child);

impl Listener {
    pub fn on(socket: &UdpSocket) -> Self {
        let held = OwnedFd::from(socket.try_clone().unwrap());
        Self(
            Command::new("sleep")
                .arg("3600")
                .stdin(held)
                .spawn()
                .unwrap(),
        )
    }

    pub fn flag(&self) -> String {
        format!("--service=app=pid:{}", self.0.id())
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Gives the round trips of those that came back before `patience` had passed with no answer.
pub fn round_trips(
    lab: &Lab,
    from: Host,
    to: SocketAddr,
    count: usize,
    patience: Duration,
) -> Vec<Duration> {
    let any = if to.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" };
    let (socket, start) = (
        lab.within(from, || UdpSocket::bind(any).unwrap()),
        Instant::now(),
    );
    socket.set_read_timeout(Some(patience)).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in 0..count {
                let _ = socket.send_to(&start.elapsed().as_nanos().to_le_bytes(), to);
                // A burst would overflow the sockets, and pass for loss.
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        let mut sent = [0; 16];
        let answers = std::iter::from_fn(|| {
            socket.recv(&mut sent).ok()?;
            Some(start.elapsed() - Duration::from_nanos(u128::from_le_bytes(sent) as u64))
        });
        answers.take(count).collect()
    })
}
