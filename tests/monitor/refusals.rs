//! Bad flags, ports in use and garbage get a message or a counter.

use std::net::{TcpListener, UdpSocket};

use nix::sys::signal::Signal;
use rand::{Rng, SeedableRng};

use super::{PATIENT, warnings};
use crate::cluster::commands::restart;
use crate::support::{Finished, Server, agent, run, text, wait_until};

fn monitor(listen: &str, http: &str, more: &[&str]) -> Finished {
    run(&[&["monitor", "--listen", listen, "--http", http], more].concat())
}

const ANY: &str = "127.0.0.1:0";

#[test]
fn a_bad_flag_is_named_with_its_cause() {
    monitor(ANY, ANY, &["--detector", "chen:margin=400"]).refused(&["--detector", "unit"]);
    monitor(ANY, ANY, &["--detector", "fi"]).refused(&["--detector", "phi"]);
    monitor(ANY, ANY, &["--config", "absent.toml"]).refused(&["absent.toml"]);
    monitor(ANY, ANY, &["--key-file", "absent.key"]).refused(&["absent.key"]);
    monitor("127.0.0.1:99999", ANY, &[]).refused(&["--listen", "HOST:PORT"]);
}

#[test]
fn a_port_in_use_is_named_and_leaves_no_log_behind() {
    let folder = tempfile::tempdir().unwrap();
    let log = folder.path().join("session.qlog");
    let (udp, tcp) = (
        UdpSocket::bind(ANY).unwrap(),
        TcpListener::bind(ANY).unwrap(),
    );
    let [udp, tcp] = [udp.local_addr(), tcp.local_addr()].map(|a| a.unwrap().to_string());
    monitor(&udp, ANY, &["--record", text(&log)]).refused(&[&udp, "in use"]);
    monitor(ANY, &tcp, &["--record", text(&log)]).refused(&[&tcp, "in use"]);
    assert!(!log.exists());
}

#[test]
fn nothing_listens_beyond_loopback_without_a_key() {
    monitor("0.0.0.0:0", ANY, &[]).refused(&["--key-file", "--insecure"]);
}

#[test]
fn the_consoles_point_to_monitor_when_there_is_no_terminal() {
    for command in ["watch", "demo"] {
        run(&[command]).refused(&["qualm monitor"]);
    }
}

#[test]
fn garbage_is_counted_with_its_source_and_changes_nothing() {
    let monitor = Server::monitor(&PATIENT);
    let _a = agent("a", &monitor, &[]);
    monitor.wait_for_state("a", "up");
    let (socket, mut random) = (
        UdpSocket::bind(ANY).unwrap(),
        rand_chacha::ChaCha8Rng::seed_from_u64(1),
    );
    for length in (0..50).map(|n| n * n) {
        let garbage: Vec<u8> = (0..length).map(|_| random.random()).collect();
        socket.send_to(&garbage, &monitor.udp).unwrap();
    }
    wait_until("all to be counted", || {
        monitor.status()["monitor"]["rejected"] == 50
    });
    assert!(warnings(&monitor).contains(&socket.local_addr().unwrap().to_string()));
    assert_eq!(monitor.status()["nodes"].as_array().unwrap().len(), 1);
}

#[test]
fn a_restart_and_forgetting_a_live_node_give_no_warning() {
    let mut monitor = Server::monitor(&PATIENT);
    let _a = agent("a", &monitor, &[]);
    monitor.wait_for_state("a", "up");
    restart(&mut monitor, &PATIENT);
    monitor.wait_for_state("a", "up");
    run(&["forget", "a", "--url", &monitor.url]).succeeded();
    // A replay would have been counted by then.
    wait_until("five seconds of beats", || {
        monitor.node("a")["beats"].as_u64() > Some(50)
    });
    assert_eq!(monitor.status()["monitor"]["rejected"], 0);
}

#[test]
fn an_agent_past_the_node_limit_is_told_and_takes_the_place_of_one_that_leaves() {
    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("qualm.toml");
    std::fs::write(&config, "max_nodes = 1\n").unwrap();
    let monitor = Server::monitor(&[&PATIENT[..], &["--config", text(&config)]].concat());
    let mut a = agent("a", &monitor, &[]);
    monitor.wait_for_state("a", "up");
    let b = agent("b", &monitor, &[]);
    wait_until("b to be told", || b.stderr().contains("node limit"));
    a.stop(Signal::SIGTERM);
    monitor.wait_for_state("b", "up");
    assert!(monitor.node("a").is_null());
    wait_until("b to say so", || b.stderr().contains("beating to"));
    assert_eq!(b.stderr().matches("node limit").count(), 1);
}
