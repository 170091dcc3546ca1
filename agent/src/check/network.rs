//! TCP and HTTP checks.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::sync::mpsc::{Receiver, RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use qualm_common::time::Span;

use crate::web::{Address, Head, Scheme};

type Lookup = Receiver<io::Result<Vec<SocketAddr>>>;

pub struct Endpoint {
    /// `HOST:PORT`.
    address: String,
    /// This is None where only a connection is made.
    web: Option<Address>,
    /// A lookup that outlasted its check. No other starts until it has ended.
    lookup: Option<Lookup>,
}

fn left(deadline: Instant) -> io::Result<Duration> {
    let left = deadline.checked_duration_since(Instant::now());
    (left.filter(|left| !left.is_zero())).ok_or(io::ErrorKind::TimedOut.into())
}

impl Endpoint {
    pub fn new(address: Address) -> Self {
        Self {
            address: format!("{}:{}", address.host, address.port),
            web: Some(address).filter(|it| it.scheme != Scheme::Tcp),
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
            match self.web.as_ref().and_then(|it| it.path.split('?').next()) {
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
        let (mut stream, Some(web)) = (connected?, &self.web) else {
            return Ok(());
        };
        stream.set_write_timeout(Some(left(deadline)?))?;
        stream.write_all(web.request("User-Agent: qualm-agent\r\n").as_bytes())?;
        let mut head = Head::default();
        loop {
            stream.set_read_timeout(Some(left(deadline)?))?;
            let is_whole = match stream.read(head.room()) {
                // A socket with a timeout gives this after the agent was stopped and continued.
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => false,
                read => head.take(read?)?,
            };
            if is_whole {
                return Ok(());
            }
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
