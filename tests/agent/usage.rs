//! Bad flags and files.

use std::net::UdpSocket;

use crate::support::{Running, Server, qualm, run, text};

/// A monitor address that is ours, should a refusal ever fail to come.
fn own_port() -> (UdpSocket, String) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap().to_string();
    (socket, address)
}

#[test]
fn each_bad_flag_is_refused_with_its_cause() {
    let (_socket, ours) = own_port();
    let long = "x".repeat(129);
    let many: Vec<_> = (0..17).map(|n| format!("k{n}=v")).collect();
    let cases: [(&[&str], &[&str]); 13] = [
        (&["--interval", "100"], &["needs a unit"]),
        (&["--interval", "0ms"], &["interval", "1ms to 1h"]),
        (&["--name", "a\x1b[2J"], &["control character"]),
        (&["--name", &long], &["name", "128"]),
        (&["--label", "rack"], &["rack=r7"]),
        (&["--label", "a=1", "--label", "a=2"], &["a=2", "repeats"]),
        (&["--label", &many.join(",")], &["17 labels", "16"]),
        (&["--fanout", "0"], &["fanout", "1 to 32"]),
        (
            &["--monitor", "localhost:99999"],
            &["localhost:99999", "port"],
        ),
        (
            &["--key-file", "/no/such.key"],
            &["/no/such.key", "No such file"],
        ),
        (&["--key-file", "/dev/zero"], &["/dev/zero", "limit"]),
        (&["--relay", &ours], &[&ours, "in use"]),
        (&["--relay", "0.0.0.0:0"], &["loopback", "--insecure"]),
    ];
    for (flags, words) in cases {
        let finished = run(&[&["agent", "--monitor", &ours], flags].concat());
        assert!(!finished.stderr.contains('\x1b'));
        finished.refused(words);
    }
    run(&["agent"]).refused(&["--monitor"]);
}

#[test]
fn the_cluster_key_is_refused_as_a_node_key() {
    let (_socket, ours) = own_port();
    let file = tempfile::NamedTempFile::new().unwrap();
    let key = qualm_common::protocol::auth::ClusterKey::from_bytes([1; 32]);
    std::fs::write(&file, key.to_text()).unwrap();
    run(&["agent", "--monitor", &ours, "--key-file", text(file.path())]).refused(&[
        text(file.path()),
        "line 1",
        "qualm key",
    ]);
}

#[test]
fn a_flag_beats_its_variable() {
    let monitor = Server::monitor(&[]);
    let mut command = qualm(&["agent", "--name", "from-flag"]);
    command
        .env("QUALM_MONITOR", &monitor.udp)
        .env("QUALM_NAME", "from-variable");
    let _agent = Running::start(command.env("QUALM_ALLOW_FAULTS", "1"));
    monitor.wait_for_state("from-flag", "up");
}
