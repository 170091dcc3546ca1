//! Hubs over redundant monitors.

use std::io::{Read, Write};

use nix::sys::signal::Signal;

use super::tools::{PATIENT, Wire, agent_of, connect, order, wait_for_event};
use crate::support::{self, Running, Server, text, wait_until};

fn two_monitors() -> [Server; 2] {
    [(); 2].map(|()| Server::monitor(&PATIENT))
}

fn wait_for_voters(hub: &Server, count: usize) {
    wait_until("the hub's links", || {
        let sources = hub.status()["sources"].as_array().unwrap().clone();
        sources.iter().filter(|s| s["voting"] == true).count() == count
    });
}

/// Two monitors, a hub, and the agents `victim` and `healthy`.
fn redundant_cluster() -> ([Server; 2], Server, [Running; 2]) {
    let monitors = two_monitors();
    let agents = ["victim", "healthy"].map(|name| agent_of(name, &monitors.each_ref()));
    let hub = Server::hub(&monitors.each_ref(), &[]);
    wait_for_voters(&hub, 2);
    for name in ["victim", "healthy"] {
        wait_until("both paths to be up", || {
            let paths = &hub.node(name)["paths"];
            paths[0]["state"] == "up" && paths[1]["state"] == "up"
        });
    }
    (monitors, hub, agents)
}

#[test]
fn with_one_monitor_dead_a_crash_is_still_told_and_nothing_else() {
    let ([a, b], hub, [victim, _healthy]) = redundant_cluster();
    let node = hub.node("healthy");
    assert_eq!(node["paths"].as_array().unwrap().len(), 2);
    assert!(node["bound_ms"].as_f64() > node["timeout_ms"].as_f64());

    a.process.signal(Signal::SIGKILL);
    wait_for_event(&hub, "the lost link", |e| e["event"] == "warning");
    order(&hub, &["status"]).succeeded();
    victim.signal(Signal::SIGKILL);
    wait_until("the verdict", || hub.count("down", "victim") == 1);
    assert_eq!(hub.count("down", "healthy"), 0);

    b.process.signal(Signal::SIGSTOP);
    hub.wait_for_state("healthy", "unknown");
    assert_eq!(order(&hub, &["status"]).code, Some(1));
    b.process.signal(Signal::SIGCONT);
    hub.wait_for_state("healthy", "up");
}

#[test]
fn a_frozen_hub_wakes_to_the_crash_that_it_slept_through_and_no_other() {
    let ([a, b], hub, [victim, _healthy]) = redundant_cluster();
    hub.process.signal(Signal::SIGSTOP);
    victim.signal(Signal::SIGSTOP);
    for monitor in [&a, &b] {
        monitor.wait_for_state("victim", "down");
    }
    victim.signal(Signal::SIGCONT);
    for monitor in [&a, &b] {
        monitor.wait_for_state("victim", "up");
    }
    hub.process.signal(Signal::SIGCONT);
    wait_for_event(&hub, "its stall", |e| e["event"] == "stall");
    wait_until("the crash", || hub.count("down", "victim") == 1);
    hub.wait_for_state("victim", "up");
    assert_eq!(
        hub.count("down", "healthy") + hub.count("unknown", "healthy"),
        0
    );
}

#[test]
fn a_woken_hub_tells_a_down_though_one_backlog_comes_late() {
    // With keep-alives this rare, the late link still looks sound when the hub wakes.
    let config = tempfile::NamedTempFile::with_suffix(".toml").unwrap();
    std::fs::write(&config, "keep_alive = '10s'").unwrap();
    let flags = [&PATIENT[..], &["--config", text(config.path())]].concat();
    let [a, b] = [(); 2].map(|()| Server::monitor(&flags));
    let (victim, wire) = (agent_of("victim", &[&a, &b]), Wire::to(&b));
    let hub = Server::hub(&[&a], &["--from", &wire.url]);
    wait_for_voters(&hub, 2);
    hub.wait_for_state("victim", "up");

    let held = wire.hold();
    hub.process.signal(Signal::SIGSTOP);
    for (signal, state) in [(Signal::SIGSTOP, "down"), (Signal::SIGCONT, "up")] {
        victim.signal(signal);
        a.wait_for_state("victim", state);
        b.wait_for_state("victim", state);
    }
    hub.process.signal(Signal::SIGCONT);
    // The hub asks both monitors for figures, and reads the prompt link while it waits for the other.
    hub.status();
    drop(held);
    wait_until("the outage", || hub.count("down", "victim") == 1);
    hub.wait_for_state("victim", "up");
}

#[test]
fn a_link_resumes_without_losing_or_repeating_an_event() {
    resume_a_cut_link(|_| {});
}

#[test]
fn a_link_that_resumes_with_every_vote_loses_no_event_either() {
    resume_a_cut_link(|hub| {
        let mut reader = connect(hub);
        write!(reader, "GET /v1/link?thin=false HTTP/1.0\r\n\r\n").unwrap();
        let mut status = [0; 12];
        reader.read_exact(&mut status).unwrap();
        assert_eq!(&status, b"HTTP/1.0 200");
    });
}

fn resume_a_cut_link(while_cut: impl FnOnce(&Server)) {
    let monitor = Server::monitor(&PATIENT);
    let (wire, _agent) = (Wire::to(&monitor), agent_of("n", &[&monitor]));
    let hub = Server::hub(&[], &["--from", &wire.url]);
    hub.wait_for_state("n", "up");
    let maintain = |length| order(&monitor, &["maintain", "n", "--for", length]).succeeded();
    maintain("1h");
    wire.cut();
    hub.wait_for_state("n", "unknown");
    while_cut(&hub);
    maintain("2h");
    wire.mend();
    maintain("3h");
    wait_until("the last", || hub.count("maintenance", "n") >= 3);
    let events = hub
        .events()
        .into_iter()
        .filter(|e| e["event"] == "maintenance");
    let lengths = events.map(|e| {
        e["detail"]
            .as_str()
            .unwrap()
            .rsplit(' ')
            .next()
            .unwrap()
            .to_owned()
    });
    assert_eq!(lengths.collect::<Vec<_>>(), ["1h", "2h", "3h"]);
}

#[test]
fn groups_span_monitors_and_commands_find_the_right_one_through_two_hubs() {
    let [a, b] = two_monitors();
    let _agents = (agent_of("db-1", &[&a]), agent_of("db-2", &[&b]));
    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("hub.toml");
    let group =
        "[[groups]]\nname = 'db'\n[[groups.subsets]]\nthreshold = 2\nmembers = { 'db-*' = 1 }";
    std::fs::write(&config, group).unwrap();
    let hub = Server::hub(&[&a, &b], &["--config", text(&config)]);
    let top = Server::hub(&[&hub], &[]);
    wait_until("the group", || top.status()["groups"][0]["trusted"] == true);
    assert!(
        top.get("/v1/node?name=db-2&window=10s")
            .contains("\"gaps_ms\":[")
    );

    order(&top, &["inject", "db-2", "crash", "--for", "5m"]).succeeded();
    let ordered = wait_for_event(&b, "the order", |e| e["phase"] == "ordered");
    assert_eq!(
        ordered["origin"]
            .as_str()
            .unwrap()
            .matches("operator at")
            .count(),
        3
    );
    wait_until("the group to fail", || {
        top.status()["groups"][0]["trusted"] == false
    });
    assert_eq!(hub.status()["groups"][0]["levels"][0], 1.0);
    order(&top, &["recover", "db-2"]).succeeded();
    wait_until("the restart", || top.count("restarted", "db-2") == 1);
    order(&top, &["reset", "db-3"]).refused(&["no node db-3"]);
}

#[test]
fn a_hub_keeps_its_roster_through_a_kill_until_told_to_forget() {
    let [old, new] = two_monitors();
    let (_agent, folder) = (agent_of("n", &[&old]), tempfile::tempdir().unwrap());
    let state = ["--state-dir", text(folder.path())];
    let mut hub = Server::hub(&[&old], &state);
    let roster = || std::fs::read_to_string(folder.path().join("hub-roster.json"));
    wait_until("the roster", || {
        roster().is_ok_and(|text| text.contains("\"n\""))
    });
    let second = ["hub", "--http", "127.0.0.1:0", "--from", &old.url];
    support::run(&[&second[..], &state].concat()).refused(&["another hub"]);
    hub.process.stop(Signal::SIGKILL);

    let hub = Server::hub(&[&new], &state);
    hub.wait_for_state("n", "unknown");
    order(&hub, &["maintain", "n", "--for", "1h"]).succeeded();
    assert!(hub.node("n")["maintenance_ms"].is_number());
    order(&hub, &["forget", "n"]).succeeded();
    assert!(hub.node("n").is_null());
}

#[test]
fn a_reload_changes_the_monitors_and_a_bad_one_changes_nothing() {
    let [a, b] = two_monitors();
    let (_agent, folder) = (agent_of("n", &[&b]), tempfile::tempdir().unwrap());
    let config = folder.path().join("hub.toml");
    let write = |from: &[&str]| std::fs::write(&config, format!("from = {from:?}")).unwrap();
    write(&[&a.url]);
    let hub = Server::hub(&[], &["--config", text(&config)]);
    write(&["ftp://x"]);
    hub.process.signal(Signal::SIGHUP);
    wait_until("the refusal", || {
        hub.process.stderr().contains("stays in force")
    });
    wait_for_voters(&hub, 1);
    write(&[&b.url, &hub.url]);
    hub.process.signal(Signal::SIGHUP);
    hub.wait_for_state("n", "up");
    wait_until("the loop to be refused", || {
        hub.status()["sources"][1]["error"] == "it is this hub itself"
    });
    assert_eq!(hub.status()["sources"][0]["name"], b.url);
}

#[test]
fn a_hub_needs_monitors_and_attach_a_terminal() {
    support::run(&["hub"]).refused(&["--from"]);
    support::run(&["attach"]).refused(&["terminal"]);
}

#[test]
fn a_source_of_another_link_version_is_refused_and_has_no_vote() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let golden = crate::support::project("console/src/serve/link/link-v2.jsonl");
    // These frames tell that a node has gone down.
    let frames = std::fs::read_to_string(golden)
        .unwrap()
        .replace(r#""link":2"#, r#""link":1"#);
    std::thread::spawn(move || {
        use std::io::{Read, Write};
        for mut stream in listener.incoming().flatten() {
            let _ = stream.read(&mut [0; 4_096]);
            let _ = write!(
                stream,
                "HTTP/1.1 200 OK\r\nconnection: close\r\n\r\n{frames}"
            );
        }
    });
    let hub = Server::hub(&[], &["--from", &url]);
    wait_until("the advice", || {
        let warnings = hub.status()["monitor"]["warnings"].to_string();
        warnings.contains("version 1 of the link") && warnings.contains("upgrade that monitor")
    });
    assert_eq!(hub.status()["sources"][0]["voting"], false);
    assert_eq!(hub.count("down", "db-1"), 0);
}
