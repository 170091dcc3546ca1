//! A monitor that has been upgraded before its agents.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;

use super::PATIENT;
use crate::support::{Server, agent, run, text, wait_until};

/// What an agent of version 1 sends to open a session, when it has no key.
fn old_knock(name: &str, counter: u64) -> Vec<u8> {
    let mut knock = b"qm\x01\x01".to_vec();
    knock.extend([7; 8]);
    knock.extend(counter.to_be_bytes());
    knock.extend([9; 16]);
    knock.extend([0, name.len() as u8]);
    knock.extend(name.as_bytes());
    let key = blake3::keyed_hash(&[0; 32], b"knock");
    let tag = blake3::keyed_hash(key.as_bytes(), &knock);
    knock.extend(&tag.as_bytes()[..16]);
    knock
}

#[test]
fn an_old_agents_node_is_unknown_at_the_hub_until_the_agent_is_upgraded() {
    let folder = tempfile::tempdir().unwrap();
    let flags = [&PATIENT[..], &["--state-dir", text(folder.path())]].concat();
    let mut monitor = Server::monitor(&flags);
    let before = agent("a", &monitor, &[]);
    monitor.wait_for_state("a", "up");
    monitor.process.stop(Signal::SIGTERM);
    drop(before);

    let monitor = Server::monitor(&flags);
    let started = Instant::now();
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.send_to(&old_knock("a", 1), &monitor.udp).unwrap();
    let hub = Server::hub(&[&monitor], &[]);
    // Silence alone would have made it `down` by then.
    wait_until("the timeout to pass", || {
        assert_ne!(monitor.node("a")["state"], "down");
        started.elapsed() > Duration::from_secs(5)
    });
    for server in [&monitor, &hub] {
        server.wait_for_state("a", "unknown");
        let hint = server.node("a")["hint"].to_string();
        assert!(hint.contains("upgrade the agent"), "{hint}");
        assert_eq!(run(&["status", "--url", &server.url]).code, Some(1));
    }

    let _upgraded = agent("a", &monitor, &[]);
    hub.wait_for_state("a", "up");
    assert!(monitor.node("a")["hint"].is_null());
    assert_eq!(monitor.count("down", "a") + hub.count("down", "a"), 0);
}
