//! The console on remote monitors, in a pseudo-terminal.

use nix::sys::signal::Signal;

use super::commands::restart;
use super::tools::{PATIENT, agent_of, wait_for_event};
use crate::support::{Running, Server, qualm, text, wait_until};
use crate::terminal::pty::Pty;

#[test]
fn fault_keys_reach_the_agent_and_lost_links_are_not_left_green() {
    let [a, b] = [(); 2].map(|()| Server::monitor(&PATIENT));
    let _agent = agent_of("db-1", &[&a, &b]);
    let mut pty = Pty::start(&qualm(&["attach", &a.url, &b.url]), 120, 40);
    pty.wait_for(&["▶ db-1", "● up"]);
    pty.send("x");
    pty.wait_for(&["db-1: partition for 1m?"]);
    pty.send("y");
    wait_for_event(&b, "the fault", |e| e["phase"] == "began");
    pty.wait_for(&["▶ db-1", "down"]);
    pty.send("X");
    pty.wait_for(&["▶ db-1", "● up"]);

    a.process.signal(Signal::SIGKILL);
    b.process.signal(Signal::SIGSTOP);
    pty.wait_for(&["▶ db-1", "unknown"]);
    b.process.signal(Signal::SIGCONT);
    pty.wait_for(&["▶ db-1", "● up"]);
    pty.send("q");
    assert_eq!(pty.wait_for_exit(), 0);
}

#[test]
fn a_viewer_on_a_hub_sees_its_monitors_and_is_offered_no_fault() {
    let [a, b] = [(); 2].map(|()| Server::monitor(&PATIENT));
    let folder = tempfile::tempdir().unwrap();
    let token = folder.path().join("viewer.token");
    std::fs::write(&token, "0123456789abcdef").unwrap();
    let hub = Server::hub(&[&a, &b], &["--viewer-token-file", text(&token)]);
    let _agent = agent_of("db-1", &[&a, &b]);
    let mut pty = Pty::start(
        &qualm(&["attach", &hub.url, "--token-file", text(&token)]),
        120,
        40,
    );
    pty.wait_for(&["2/2 monitors"]);
    pty.send("c");
    pty.wait_for(&["may only read"]);
    a.process.signal(Signal::SIGKILL);
    pty.wait_for(&["AT RISK", "1/2 monitors"]);
}

#[test]
fn one_server_is_shown_as_it_is_before_and_after_a_restart() {
    let mut monitor = Server::monitor(&PATIENT);
    let agent = agent_of("db-1", &[&monitor]);
    let mut pty = Pty::start(&qualm(&["attach", &monitor.url]), 120, 40);
    pty.wait_for(&["▶ db-1", "● up"]);
    pty.send("x");
    pty.wait_for(&["db-1: partition for 1m?"]);
    pty.send("y");
    pty.wait_for(&["▶ db-1", "down"]);
    pty.send("X");
    pty.wait_for(&["▶ db-1", "● up"]);

    monitor.process.signal(Signal::SIGSTOP);
    pty.wait_for(&["NO DATA"]);
    pty.wait_for(&["▶ db-1", "unknown"]);
    monitor.process.signal(Signal::SIGCONT);
    pty.wait_for(&["▶ db-1", "● up"]);

    // The new run has no state, so it knows only the node that comes after it.
    drop(agent);
    restart(&mut monitor, &PATIENT);
    let _newcomer = agent_of("db-2", &[&monitor]);
    pty.wait_for(&["db-2", "● up"]);
    pty.wait_until("db-1 to go", |pty| !pty.text().contains("db-1"));
}

#[test]
fn a_large_fleet_is_counted_whole_though_few_rows_are_fetched() {
    let monitor = Server::monitor(&["--detector", "timeout:after=60s"]);
    let swarm = [
        "swarm",
        "--nodes",
        "600",
        "--interval",
        "1s",
        "--monitor",
        &monitor.udp,
    ];
    let _swarm = Running::start(&mut qualm(&swarm));
    wait_until("the fleet", || {
        monitor.status()["nodes"].as_array().unwrap().len() == 600
    });
    let pty = Pty::start(&qualm(&["attach", &monitor.url]), 120, 40);
    pty.wait_for(&["600 up"]);
    let mut last = agent_of("zzz", &[&monitor]);
    pty.wait_for(&["601 up"]);
    last.stop(Signal::SIGTERM);
    pty.wait_for(&["600 up", "1 left"]);
}
