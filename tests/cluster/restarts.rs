//! A monitor that restarts loses no verdict.

use nix::sys::signal::Signal;

use super::commands::restart;
use super::tools::{PATIENT, agent_of, order, wait_for_event};
use crate::support::{Server, text, wait_until};

#[test]
fn a_node_that_was_down_is_down_from_the_first_look_until_it_is_heard() {
    let folder = tempfile::tempdir().unwrap();
    let flags = [&PATIENT[..], &["--state-dir", text(folder.path())]].concat();
    let mut monitor = Server::monitor(&flags);
    drop(agent_of("n", &[&monitor]));
    monitor.wait_for_state("n", "down");
    let lasted = |monitor: &Server| monitor.node("n")["state_ms"].as_f64().unwrap();
    let before = lasted(&monitor);

    restart(&mut monitor, &flags);
    assert_eq!(monitor.node("n")["state"], "down");
    assert!(lasted(&monitor) > before);
    assert_eq!(order(&monitor, &["status"]).code, Some(1));
    let _agent = agent_of("n", &[&monitor]);
}

#[test]
fn a_dead_node_goes_down_though_no_run_is_as_long_as_its_timeout() {
    let folder = tempfile::tempdir().unwrap();
    let flags = [
        "--detector",
        "timeout:after=3s",
        "--state-dir",
        text(folder.path()),
    ];
    let mut monitor = Server::monitor(&flags);
    drop(agent_of("n", &[&monitor]));
    let found = (0..10).any(|_| {
        restart(&mut monitor, &flags);
        wait_until("a second of watching", || {
            monitor.status()["t_ms"].as_f64() > Some(1_000.0)
        });
        monitor.node("n")["state"] == "down"
    });
    assert!(found);
}

#[test]
fn a_hub_keeps_the_left_and_the_dead_when_their_monitor_loses_its_state() {
    let mut monitor = Server::monitor(&PATIENT);
    let hub = Server::hub(&[&monitor], &[]);
    let [mut leaver, dead, _live] = ["leaver", "dead", "live"].map(|n| agent_of(n, &[&monitor]));
    leaver.stop(Signal::SIGTERM);
    drop(dead);
    hub.wait_for_state("leaver", "left");
    hub.wait_for_state("dead", "down");

    restart(&mut monitor, &PATIENT);
    let _newcomer = agent_of("newcomer", &[&monitor]);
    wait_for_event(&hub, "the new link", |e| e["node"] == "newcomer");
    assert_eq!(hub.node("leaver")["state"], "left");
    assert_eq!(hub.count("unknown", "leaver"), 0);
    hub.wait_for_state("dead", "down");
    hub.wait_for_state("live", "up");
}
