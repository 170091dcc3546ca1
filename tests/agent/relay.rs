//! An unchanged application's datagrams, through an agent and a monitor to its server.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use cadence::prelude::*;
use cadence::{Metric, StatsdClient, UdpMetricSink};
use nix::sys::signal::Signal;

use super::{PATIENT, wait_for_log};
use crate::support::{PATIENCE, Running, Server, agent, wait_for, wait_until};

/// The real server, behind the monitors.
pub struct Backend(UdpSocket);

impl Backend {
    pub fn new() -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(socket)
    }

    pub fn monitor(&self, more: &[&str]) -> Server {
        let address = self.0.local_addr().unwrap().to_string();
        Server::monitor(&[&PATIENT[..], &["--forward", &address], more].concat())
    }

    pub fn next(&self) -> Vec<u8> {
        let mut buffer = vec![0; 1 << 16];
        let length = self.0.recv(&mut buffer).unwrap();
        buffer[..length].to_vec()
    }
}

pub fn word_after(agent: &Running, lead: &str) -> String {
    wait_for(lead, || {
        let log = agent.stderr();
        log.split_once(lead)?
            .1
            .split_whitespace()
            .next()
            .map(str::to_owned)
    })
}

/// The agent, and a socket connected to its relay.
fn relaying_agent(monitor: &Server, more: &[&str]) -> (Running, UdpSocket) {
    let agent = agent(
        "lazy",
        monitor,
        &[&["--relay", "127.0.0.1:0"], more].concat(),
    );
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket
        .connect(word_after(&agent, "relay listening on "))
        .unwrap();
    monitor.wait_for_state("lazy", "up");
    (agent, socket)
}

/// Lowers the flag also when a check fails, or the scope would wait for its thread forever.
struct Lower<'a>(&'a AtomicBool);

impl Drop for Lower<'_> {
    fn drop(&mut self) {
        self.0.store(false, Ordering::Relaxed);
    }
}

/// Runs `check` while a StatsD client sends some 200 metrics a second, each of which must arrive.
fn while_statsd_sends(socket: &UdpSocket, backend: &Backend, check: impl FnOnce()) {
    let sink = UdpMetricSink::from(socket.peer_addr().unwrap(), socket.try_clone().unwrap());
    let (client, sending) = (
        StatsdClient::from_sink("shop", sink.unwrap()),
        AtomicBool::new(true),
    );
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for number in (0i64..).take_while(|_| sending.load(Ordering::Relaxed)) {
                let metric = client.count("orders", number).unwrap();
                assert_eq!(backend.next(), metric.as_metric_str().as_bytes());
                std::thread::sleep(Duration::from_millis(5));
            }
        });
        let _stop = Lower(&sending);
        check();
    });
}

/// The pure beats and the beats saved.
fn totals(monitor: &Server) -> (u64, u64) {
    let lazy = &monitor.node("lazy")["lazy"];
    let count = |field: &str| lazy[field].as_u64().unwrap_or(0);
    (count("pure_beats"), count("beats_saved"))
}

/// Waits for a second and a half with no pure beat. A stall of the machine starts the count again.
fn wait_for_laziness(monitor: &Server) {
    let mut start = totals(monitor);
    wait_until("pure beats to stop", || {
        let now = totals(monitor);
        if now.0 != start.0 {
            start = now;
        }
        now.1 >= start.1 + 15
    });
}

#[test]
fn statsd_traffic_replaces_beats_and_a_crash_is_detected_as_fast() {
    let backend = Backend::new();
    let monitor = backend.monitor(&[]);
    let plain = agent("plain", &monitor, &[]);
    let (lazy, socket) = relaying_agent(&monitor, &[]);
    while_statsd_sends(&socket, &backend, || wait_for_laziness(&monitor));
    let (pure_beats, _) = totals(&monitor);
    wait_until("pure beats to resume", || {
        totals(&monitor).0 >= pure_beats + 15
    });
    while_statsd_sends(&socket, &backend, || wait_for_laziness(&monitor));
    assert_eq!(
        (monitor.count("down", "lazy"), &monitor.node("lazy")["lost"]),
        (0, &0.into())
    );

    lazy.signal(Signal::SIGKILL);
    plain.signal(Signal::SIGKILL);
    let [lazy_ms, plain_ms] = ["lazy", "plain"].map(|name| {
        monitor.wait_for_state(name, "down");
        monitor.node(name)["timeout_ms"].as_f64().unwrap()
    });
    assert!(lazy_ms < plain_ms + 100.0, "{lazy_ms} against {plain_ms}");
}

#[test]
fn datagrams_of_every_size_arrive_byte_for_byte() {
    let backend = Backend::new();
    let monitor = backend.monitor(&[]);
    let (_agent, socket) = relaying_agent(&monitor, &[]);
    for size in [0, 1, 1_024, 1_164, 1_165, 1_432, 8_192, 65_507] {
        let payload: Vec<u8> = (0..size).map(|n| (n % 253) as u8).collect();
        socket.send(&payload).unwrap();
        assert!(backend.next() == payload, "{size}");
    }
}

#[test]
fn traffic_moves_to_the_other_monitor_when_its_own_is_killed() {
    let backend = Backend::new();
    let mut monitors = [backend.monitor(&[]), backend.monitor(&[])];
    let (agent, socket) = relaying_agent(&monitors[0], &["--monitor", &monitors[1].udp]);
    monitors[1].wait_for_state("lazy", "up");
    socket.send(&0u32.to_be_bytes()).unwrap();
    assert_eq!(backend.next(), [0; 4]);
    let carrier = word_after(&agent, "relaying through ");
    monitors.sort_by_key(|monitor| monitor.udp != carrier);
    monitors[0].process.stop(Signal::SIGKILL);

    let (mut numbers, moved) = (1u32.., format!("relaying through {}", monitors[1].udp));
    wait_until("the move", || {
        socket.send(&numbers.next().unwrap().to_be_bytes()).unwrap();
        agent.stderr().contains(&moved)
    });
    socket.send(b"last").unwrap();
    let arrived = std::iter::repeat_with(|| backend.next()).take_while(|bytes| bytes != b"last");
    let arrived: Vec<_> = arrived.collect();
    assert!(!arrived.is_empty() && arrived.is_sorted_by(|a, b| a < b));
    wait_for_log(&agent, "no answer from");
}
