//! TCP and HTTP checks.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use qualm_common::time::Span;

/// The status line and the headers may take this much. The body is not read.
const MAX_HEAD_BYTES: usize = 16 * 1024;
const MAX_HEADERS: usize = 128;

type Lookup = Receiver<io::Result<Vec<SocketAddr>>>;

pub struct Endpoint {
    /// `HOST:PORT`.
    address: String,
    path: Option<String>,
    /// A lookup that outlasted its check. No other starts until it has ended.
    lookup: Option<Lookup>,
}

fn left(deadline: Instant) -> io::Result<Duration> {
    let left = deadline.checked_duration_since(Instant::now());
    (left.filter(|left| !left.is_zero())).ok_or(io::ErrorKind::TimedOut.into())
}

impl Endpoint {
    pub fn new(host: String, port: u16, path: Option<String>) -> Self {
        Self {
            address: format!("{host}:{port}"),
            path,
            lookup: None,
        }
    }

    pub fn check(&mut self, timeout: Duration) -> Result<(), String> {
        use io::ErrorKind::{ConnectionRefused, TimedOut, WouldBlock};
        self.ask(Instant::now() + timeout).map_err(|cause| {
            let why = match cause.kind() {
                TimedOut | WouldBlock => format!("no answer within {}", Span::from(timeout)),
                ConnectionRefused => "the connection was refused".to_owned(),
                _ => cause.to_string(),
            };
            // A query may hold a secret, and this text goes into pages.
            match self.path.as_ref().and_then(|path| path.split('?').next()) {
                Some(path) => format!("http://{}{path}: {why}", self.address),
                None => format!("tcp://{}: {why}", self.address),
            }
        })
    }

    fn ask(&mut self, deadline: Instant) -> io::Result<()> {
        let mut connected = Err(io::Error::other("its name has no address"));
        let addresses = self.look_up(deadline)?;
        for (index, address) in addresses.iter().enumerate() {
            let share = left(deadline)? / (addresses.len() - index) as u32;
            connected = connected.or_else(|_| TcpStream::connect_timeout(address, share));
        }
        let (mut stream, Some(path)) = (connected?, &self.path) else {
            return Ok(());
        };
        let host = &self.address;
        let request = format!(
            "GET {path} HTTP/1.1\r\nHost: {host}\r\nUser-Agent: qualm-agent\r\nConnection: close\r\n\r\n"
        );
        stream.set_write_timeout(Some(left(deadline)?))?;
        stream.write_all(request.as_bytes())?;
        match read_status(&mut stream, deadline)? {
            200..400 => Ok(()),
            status => Err(io::Error::other(format!("HTTP status {status}"))),
        }
    }

    /// The system's resolver has no timeout that can be set, so it gets a thread.
    fn look_up(&mut self, deadline: Instant) -> io::Result<Vec<SocketAddr>> {
        if let Ok(address) = self.address.parse() {
            return Ok(vec![address]);
        }
        let lookup = match self.lookup.take() {
            Some(lookup) => lookup,
            None => {
                let ((answer, lookup), name) = (channel(), self.address.clone());
                let resolve = move || answer.send(name.to_socket_addrs().map(Vec::from_iter));
                std::thread::Builder::new().spawn(move || drop(resolve()))?;
                lookup
            }
        };
        let answer = lookup.recv_timeout(left(deadline)?);
        self.lookup = matches!(answer, Err(RecvTimeoutError::Timeout)).then_some(lookup);
        answer.unwrap_or_else(|_| Err(io::Error::other("its name was not resolved in time")))
    }
}

fn read_status(stream: &mut TcpStream, deadline: Instant) -> io::Result<u16> {
    let (mut head, mut length) = (vec![0; MAX_HEAD_BYTES], 0);
    loop {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut response = httparse::Response::new(&mut headers);
        let parsed = response.parse(&head[..length]);
        let parsed =
            parsed.map_err(|why| io::Error::other(format!("its answer is not HTTP: {why}")));
        match (parsed?, response.code) {
            // An interim answer, such as 103, comes before the real one.
            (httparse::Status::Complete(end), Some(..200)) => {
                head.copy_within(end..length, 0);
                length -= end;
            }
            (httparse::Status::Complete(_), Some(status)) => return Ok(status),
            _ if length == head.len() => {
                return Err(io::Error::other("its headers are over the limit of 16 KiB"));
            }
            _ => {
                stream.set_read_timeout(Some(left(deadline)?))?;
                length += match stream.read(&mut head[length..]) {
                    Ok(0) => return Err(io::Error::other("it hung up with no answer")),
                    // A socket with a timeout gives this after the agent was stopped and continued.
                    Err(cause) if cause.kind() == io::ErrorKind::Interrupted => 0,
                    read => read?,
                };
            }
        }
    }
}
