//! Agents that come, stall, die and leave; and a monitor that is itself stopped.

use std::process::Stdio;

use nix::sys::signal::Signal;

use super::{PATIENT, wait_for_event};
use crate::support::{Server, agent, qualm, run, wait_for, wait_until};

#[test]
fn a_killed_agent_goes_down_and_comes_back_as_the_same_node() {
    let monitor = Server::monitor(&[]);
    let mut first = agent("db 1 数据", &monitor, &[]);
    wait_until("a probe and a report", || {
        let node = monitor.node("db 1 数据");
        node["rtt_ms"].is_number() && node["sched_ms"]["max"].as_f64() > Some(0.0)
    });
    assert_eq!(
        monitor.node("db 1 数据")["detectors"]
            .as_array()
            .unwrap()
            .len(),
        10
    );

    first.stop(Signal::SIGKILL);
    monitor.wait_for_state("db 1 数据", "down");
    assert_eq!(run(&["status", "--url", &monitor.url]).code, Some(1));

    let mut second = agent("db 1 数据", &monitor, &[]);
    wait_for_event(&monitor, "restarted", "db 1 数据");
    monitor.wait_for_state("db 1 数据", "up");
    assert!(second.stop(Signal::SIGTERM).success());
    monitor.wait_for_state("db 1 数据", "left");
    run(&["status", "--url", &monitor.url]).succeeded();
    assert_eq!(monitor.status()["nodes"].as_array().unwrap().len(), 1);
}

#[test]
fn a_frozen_agent_goes_down_and_its_stall_shows_in_its_histogram() {
    let monitor = Server::monitor(&["--detector", "timeout:after=1s"]);
    let frozen = agent("a", &monitor, &[]);
    monitor.wait_for_state("a", "up");
    frozen.signal(Signal::SIGSTOP);
    monitor.wait_for_state("a", "down");
    frozen.signal(Signal::SIGCONT);
    wait_until("the stall to be reported", || {
        monitor.node("a")["sched_ms"]["max"].as_f64() > Some(800.0)
    });
    assert_eq!(
        (&monitor.node("a")["lost"], monitor.count("restarted", "a")),
        (&0.into(), 0)
    );
}

#[test]
fn a_frozen_monitor_accuses_only_the_node_that_died_meanwhile() {
    let detector = ["--detector", "timeout:after=2s"];
    let (frozen, witness) = (Server::monitor(&detector), Server::monitor(&detector));
    let alive = agent("alive", &frozen, &[]);
    // The witness times the freeze, so it must go by its timeout alone.
    let mut dead = agent(
        "dead",
        &frozen,
        &["--no-lifeline", "--monitor", &witness.udp],
    );
    frozen.wait_for_state("alive", "up");
    frozen.wait_for_state("dead", "up");
    witness.wait_for_state("dead", "up");

    // The agent sleeps too, as on a laptop, so no beats wait in the socket to vouch for it.
    frozen.process.signal(Signal::SIGSTOP);
    alive.signal(Signal::SIGSTOP);
    // The witness's timeout runs from the last beat, which must therefore fall within the freeze.
    let beats = || witness.node("dead")["beats"].as_u64().unwrap();
    let before = beats();
    wait_until("beats during the freeze", || beats() > before + 1);
    dead.stop(Signal::SIGKILL);
    witness.wait_for_state("dead", "down");
    frozen.process.signal(Signal::SIGCONT);
    alive.signal(Signal::SIGCONT);

    wait_for_event(&frozen, "down", "dead");
    assert_eq!(frozen.count("down", "alive"), 0);
    let is_the_freeze =
        |e: &&serde_json::Value| e["event"] == "stall" && e["silence_ms"].as_f64() > Some(1_500.0);
    assert_eq!(frozen.events().iter().filter(is_the_freeze).count(), 1);
}

#[test]
fn two_agents_with_one_name_are_a_conflict() {
    let monitor = Server::monitor(&PATIENT);
    let _clones = [agent("a", &monitor, &[]), agent("a", &monitor, &[])];
    wait_until("a conflict with both addresses", || {
        let node = monitor.node("a");
        node["state"] == "conflict" && node["addresses"].as_array().unwrap().len() == 2
    });
}

#[test]
fn a_monitor_or_hub_ends_with_its_reader_and_says_why() {
    let source = Server::monitor(&[]);
    for args in [
        ["monitor", "--listen", "127.0.0.1:0"],
        ["hub", "--from", &source.url],
    ] {
        let mut command = qualm(&args);
        command.args(["--http", "127.0.0.1:0"]);
        let mut server = command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        drop(server.stdout.take());
        let status = wait_for("the server to end", || server.try_wait().unwrap());
        let log = std::io::read_to_string(server.stderr.take().unwrap()).unwrap();
        assert_eq!(status.code(), Some(0));
        assert_eq!(
            log.matches("nothing reads standard output").count(),
            1,
            "{log}"
        );
        assert!(args[0] == "hub" || log.lines().count() == 4, "{log}");
    }
}
