//! A webhook that keeps what it is sent.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use serde_json::Value;

use crate::support::wait_for;

pub struct Webhook {
    pub url: String,
    bodies: Arc<Mutex<Vec<Value>>>,
    refusal: Arc<Mutex<Option<&'static str>>>,
    max_bytes: Arc<AtomicUsize>,
}

impl Webhook {
    /// Answers its first `refusals` requests with an error, and keeps nothing of them.
    pub fn start(refusals: usize) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/hook", listener.local_addr().unwrap());
        let bodies = Arc::<Mutex<Vec<Value>>>::default();
        let kept = Arc::clone(&bodies);
        let refusal = Arc::<Mutex<Option<&str>>>::default();
        let refusing = Arc::clone(&refusal);
        let max_bytes = Arc::new(AtomicUsize::new(usize::MAX));
        let limit = Arc::clone(&max_bytes);
        std::thread::spawn(move || {
            for (count, mut stream) in listener.incoming().flatten().enumerate() {
                let Some(body) = read_body(&stream) else {
                    continue;
                };
                if let Some(answer) = *refusing.lock().unwrap() {
                    let _ = write!(stream, "HTTP/1.1 {answer}");
                    continue;
                }
                let code = if count < refusals {
                    503
                } else if body.to_string().len() > limit.load(Relaxed) {
                    413
                } else {
                    204
                };
                kept.lock().unwrap().extend((code == 204).then_some(body));
                let _ = write!(stream, "HTTP/1.1 {code} -\r\nconnection: close\r\n\r\n");
            }
        });
        Self {
            url,
            bodies,
            refusal,
            max_bytes,
        }
    }

    /// Answers 413 to any larger body.
    pub fn limit_to(&self, bytes: usize) {
        self.max_bytes.store(bytes, Relaxed);
    }

    /// Refuses every request with this answer, from its status on, until it is given None.
    pub fn refuse(&self, answer: Option<&'static str>) {
        *self.refusal.lock().unwrap() = answer;
    }

    /// As a line of `[alerts]`.
    pub fn setting(&self) -> String {
        format!("webhook = '{}'\n", self.url)
    }

    pub fn requests(&self) -> usize {
        self.bodies.lock().unwrap().len()
    }

    pub fn bodies(&self) -> Vec<Value> {
        self.bodies.lock().unwrap().clone()
    }

    /// Those of this name and status.
    pub fn alerts(&self, name: &str, status: &str) -> Vec<Value> {
        let bodies = self.bodies.lock().unwrap();
        let all = bodies.iter().flat_map(|b| b["alerts"].as_array().unwrap());
        all.filter(|alert| alert["name"] == name && alert["status"] == status)
            .cloned()
            .collect()
    }

    #[track_caller]
    pub fn wait_for(&self, node: &str, name: &str, status: &str) -> Value {
        wait_for(&format!("{name} to be {status} for {node}"), || {
            let mut alerts = self.alerts(name, status).into_iter();
            alerts.find(|alert| alert["node"] == node)
        })
    }
}

pub fn read_body(stream: &TcpStream) -> Option<Value> {
    let mut reader = BufReader::new(stream);
    let head = (&mut reader).lines().map_while(Result::ok);
    let head: Vec<_> = head
        .take_while(|line| !line.is_empty())
        .map(|line| line.to_lowercase())
        .collect();
    let length = head.iter().find_map(|l| l.strip_prefix("content-length: "));
    serde_json::from_reader(reader.take(length?.parse().ok()?)).ok()
}
