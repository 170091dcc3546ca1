//! Raw requests, a link that can be cut, and a folder of keys.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};

use serde_json::Value;
use tempfile::TempDir;

use crate::support::{self, Finished, PATIENCE, Running, Server, text, wait_for};

/// So slow to give up that a loaded machine raises no alarm of its own.
pub const PATIENT: [&str; 2] = ["--detector", "timeout:after=1500ms"];

pub fn address(server: &Server) -> &str {
    server.url.split_once("://").unwrap().1
}

pub fn connect(server: &Server) -> TcpStream {
    let stream = TcpStream::connect(address(server)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// `head` is the request line and any headers. Gives the whole answer, or what came before a reset.
pub fn request(server: &Server, head: &str, body: &str) -> String {
    let (mut stream, length) = (connect(server), body.len());
    let request = format!("{head}\r\nConnection: close\r\nContent-Length: {length}\r\n\r\n{body}");
    let mut answer = Vec::new();
    let sent = stream.write_all(request.as_bytes());
    let _ = sent.and_then(|()| stream.read_to_end(&mut answer));
    String::from_utf8_lossy(&answer).into_owned()
}

pub fn order(server: &Server, words: &[&str]) -> Finished {
    support::run(&[words, &["--url", &server.url]].concat())
}

pub fn agent_of(name: &str, monitors: &[&Server]) -> Running {
    let mut command = support::qualm(&["agent", "--allow-faults", "--name", name]);
    for monitor in monitors {
        command.args(["--monitor", &monitor.udp]);
    }
    let agent = Running::start(&mut command);
    monitors.iter().for_each(|m| m.wait_for_state(name, "up"));
    agent
}

pub fn wait_for_event(server: &Server, what: &str, fits: impl Fn(&Value) -> bool) -> Value {
    wait_for(what, || server.events().into_iter().find(&fits))
}

/// An open `/v1/events`.
pub struct EventStream(BufReader<TcpStream>);

impl EventStream {
    pub fn open(server: &Server, headers: &str) -> Self {
        let mut stream = connect(server);
        // HTTP/1.0, so that the body is not cut into chunks.
        write!(stream, "GET /v1/events HTTP/1.0\r\n{headers}\r\n").unwrap();
        let mut events = Self(BufReader::new(stream));
        assert!(events.field("HTTP/1.0 ").unwrap().starts_with("200"));
        events
    }

    /// The rest of the next line that starts so. None when the stream has ended.
    pub fn field(&mut self, start: &str) -> Option<String> {
        let mut lines = self.0.by_ref().lines().map(Result::unwrap);
        lines.find_map(|line| Some(line.strip_prefix(start)?.to_owned()))
    }

    /// The id and the body of the next event of this kind.
    pub fn next(&mut self, kind: &str) -> (String, Value) {
        loop {
            let id = self.field("id: ").unwrap();
            // The greeting has an id and no data.
            let line = self.field("").unwrap();
            let Some(data) = line.strip_prefix("data: ") else {
                continue;
            };
            let event: Value = serde_json::from_str(data).unwrap();
            if event["event"] == kind {
                return (id, event);
            }
        }
    }
}

/// Carries TCP to a server, while it is not cut.
pub struct Wire {
    pub url: String,
    /// None while it is cut.
    open: Arc<Mutex<Option<Vec<TcpStream>>>>,
    turn: Arc<Mutex<()>>,
}

fn carry(mut from: TcpStream, mut to: TcpStream, turn: &Mutex<()>) -> io::Result<()> {
    let mut bytes = [0; 8_192];
    while let length @ 1.. = from.read(&mut bytes)? {
        drop(turn.lock());
        to.write_all(&bytes[..length])?;
    }
    Ok(())
}

impl Wire {
    pub fn to(server: &Server) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let (open, target) = (
            Arc::new(Mutex::new(Some(Vec::new()))),
            address(server).to_owned(),
        );
        let turn = Arc::new(Mutex::new(()));
        let (shared, shared_turn) = (Arc::clone(&open), Arc::clone(&turn));
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let (mut open, far) = (shared.lock().unwrap(), TcpStream::connect(&target));
                let (Some(open), Ok(far)) = (open.as_mut(), far) else {
                    continue;
                };
                for (from, to) in [(&near, &far), (&far, &near)] {
                    let [from, to] = [from, to].map(|end| end.try_clone().unwrap());
                    let turn = Arc::clone(&shared_turn);
                    std::thread::spawn(move || carry(from, to, &turn));
                }
                open.extend([near, far]);
            }
        });
        Self { url, open, turn }
    }

    /// Delays every byte until the guard is dropped.
    pub fn hold(&self) -> MutexGuard<'_, ()> {
        self.turn.lock().unwrap()
    }

    pub fn cut(&self) {
        for stream in self.open.lock().unwrap().take().unwrap_or_default() {
            let _ = stream.shutdown(Shutdown::Both);
        }
    }

    pub fn mend(&self) {
        *self.open.lock().unwrap() = Some(Vec::new());
    }
}

/// What `qualm init` wrote.
pub struct Keys(TempDir);

impl Keys {
    pub fn new() -> Self {
        let keys = Self(tempfile::tempdir().unwrap());
        support::run(&["init", &keys.file("")]).succeeded();
        keys
    }

    pub fn file(&self, name: &str) -> String {
        text(&self.0.path().join("cluster").join(name)).to_owned()
    }

    pub fn monitor(&self) -> Server {
        Server::monitor(&[&["--config", &self.file("qualm.toml")][..], &PATIENT].concat())
    }

    pub fn agent(&self, name: &str, monitor: &Server) -> Running {
        let (cluster, own) = (self.file("cluster.key"), self.file(&format!("{name}.key")));
        support::run(&["key", name, "--key-file", &cluster, "-o", &own, "--force"]).succeeded();
        let agent = support::agent(name, monitor, &["--key-file", &own, "--allow-faults"]);
        wait_for_event(monitor, "the agent", |e| {
            e["node"] == name && e["event"] == "up"
        });
        agent
    }

    /// `role` is `viewer` or `operator`.
    pub fn order(&self, role: &str, server: &Server, words: &[&str]) -> Finished {
        let (token, authority) = (self.file(&format!("{role}.token")), self.file("ca.pem"));
        order(
            server,
            &[words, &["--token-file", &token, "--ca-file", &authority]].concat(),
        )
    }
}
