//! Many senders at once.

use std::process::Stdio;

use nix::sys::signal::Signal;

use super::{PATIENT, wait_for_event, warnings};
use crate::support::{QUALM, Running, Server, qualm, run, wait_until};

fn swarm(monitor: &Server, more: &[&str]) -> Running {
    Running::start(qualm(&["swarm", "--monitor", &monitor.udp]).args(more))
}

fn count(monitor: &Server, state: &str) -> usize {
    let status = monitor.status();
    status["nodes"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|node| node["state"] == state)
        .count()
}

#[test]
fn a_swarm_joins_crashes_whom_it_is_told_to_and_leaves() {
    let monitor = Server::monitor(&["--detector", "timeout:after=2s"]);
    let mut swarm = swarm(&monitor, &["--nodes", "40", "--crash", "swarm-7@3s"]);
    wait_until("a crash", || !swarm.timed_lines().is_empty());
    wait_for_event(&monitor, "down", "swarm-7");
    assert!(swarm.stop(Signal::SIGTERM).success());
    wait_until("the rest to leave", || count(&monitor, "left") == 39);
    let crash: serde_json::Value = serde_json::from_str(&swarm.timed_lines()[0].1).unwrap();
    assert_eq!(
        (&crash["event"], &crash["node"]),
        (&"crash".into(), &"swarm-7".into())
    );
}

#[test]
fn a_bad_swarm_is_refused() {
    let swarm = |more: &[&str]| {
        run(&[&["swarm", "--monitor", "127.0.0.1:9", "--for", "1ms"], more].concat())
    };
    swarm(&["--nodes", "0"]).refused(&["--nodes"]);
    swarm(&["--nodes", "2", "--interval", "0ms"]).refused(&["--interval"]);
    swarm(&["--nodes", "2", "--crash", "swarm-3@1s"]).refused(&["swarm-3", "no such sender"]);
}

#[test]
fn detection_goes_on_while_standard_output_is_a_blocked_pipe() {
    let mut reader = std::process::Command::new("sleep")
        .arg("120")
        .stdin(Stdio::piped())
        .spawn()
        .unwrap();
    let into_reader = format!("exec \"$0\" \"$@\" >/proc/{}/fd/0", reader.id());
    let mut command = std::process::Command::new("sh");
    command.args([
        "-c",
        &into_reader,
        QUALM,
        "monitor",
        "--listen",
        "127.0.0.1:0",
        "--http",
        "127.0.0.1:0",
    ]);
    let mut monitor = Server::start(
        command
            .args(PATIENT)
            .env("XDG_STATE_HOME", crate::support::state_home()),
    );

    // Long names, so that their events alone overfill the pipe.
    let _swarm = swarm(
        &monitor,
        &[
            "--nodes",
            "400",
            "--interval",
            "1s",
            "--prefix",
            &"n".repeat(120),
        ],
    );
    wait_until("every node to be up", || count(&monitor, "up") == 400);
    wait_until("a warning", || {
        warnings(&monitor).contains("standard output is blocked")
    });
    assert!(monitor.process.stop(Signal::SIGTERM).success());
    reader.kill().unwrap();
    reader.wait().unwrap();
}
