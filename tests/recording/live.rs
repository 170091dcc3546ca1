//! Recordings of real processes.

use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;

use super::{export, incidents};
use crate::support::{Server, agent, run, text, wait_until};

fn has(incidents: &[Value], node: Value, cause: &str, silence_ms: f64) -> bool {
    let is_long = |incident: &Value| incident["silence_ms"].as_f64().unwrap() >= silence_ms;
    incidents
        .iter()
        .any(|i| i["node"] == node && i["cause"] == cause && is_long(i))
}

fn wait_for_silence(monitor: &Server, node: &str, millis: f64) {
    wait_until("a long silence", || {
        monitor.node(node)["silence_ms"].as_f64() > Some(millis)
    });
}

#[test]
fn a_replay_gives_exactly_the_live_events_and_real_signals_get_their_causes() {
    let folder = TempDir::new().unwrap();
    let log = folder.path().join("live.qlog");
    let mut monitor = Server::monitor(&["--record", text(&log)]);
    let [frozen, mut killed, _cut_off] =
        ["frozen", "killed", "cut-off"].map(|name| agent(name, &monitor, &["--allow-faults"]));
    for node in ["frozen", "killed", "cut-off"] {
        monitor.wait_for_state(node, "up");
    }

    frozen.signal(Signal::SIGSTOP);
    killed.stop(Signal::SIGKILL);
    run(&[
        "inject",
        "cut-off",
        "partition",
        "--for",
        "2s",
        "--url",
        &monitor.url,
    ])
    .succeeded();
    for node in ["frozen", "killed", "cut-off"] {
        wait_for_silence(&monitor, node, 1_500.0);
    }
    frozen.signal(Signal::SIGCONT);
    let _reborn = agent("killed", &monitor, &[]);
    for node in ["frozen", "killed", "cut-off"] {
        monitor.wait_for_state(node, "up");
    }

    monitor.process.signal(Signal::SIGSTOP);
    let stopped = Instant::now();
    wait_until("the stall to have lasted", || {
        stopped.elapsed() > Duration::from_secs(1)
    });
    monitor.process.signal(Signal::SIGCONT);
    wait_until("the stall to be told", || {
        let is_it =
            |event: &Value| event["event"] == "stall" && event["silence_ms"].as_f64() > Some(800.0);
        monitor.events().iter().any(is_it)
    });
    assert!(monitor.process.stop(Signal::SIGTERM).success());

    let printed = monitor.process.timed_lines();
    let printed: String = printed
        .iter()
        .map(|(_, line)| format!("{line}\n"))
        .collect();
    assert_eq!(export(text(&log), &[]), printed);
    assert_eq!(export(text(&log), &["--recompute"]), printed);
    let found = incidents(text(&log), &[]);
    for (node, cause, silence_ms) in [
        ("frozen".into(), "host-stall", 1_500.0),
        ("killed".into(), "restart", 1_500.0),
        ("cut-off".into(), "path-loss", 1_500.0),
        (Value::Null, "observer", 800.0),
    ] {
        assert!(
            has(&found, node, cause, silence_ms),
            "no {cause} in {found:#?}"
        );
    }
}

#[test]
fn a_state_folder_is_read_while_it_grows_and_after_kill_9() {
    let folder = TempDir::new().unwrap();
    let state = text(folder.path());
    let mut monitor = Server::monitor(&["--state-dir", state]);
    let mut doomed = agent("doomed", &monitor, &[]);
    monitor.wait_for_state("doomed", "up");
    doomed.stop(Signal::SIGKILL);
    let is_told = || {
        has(
            &incidents(state, &["--down"]),
            "doomed".into(),
            "silent",
            0.0,
        )
    };
    wait_until("the recording to tell of it", is_told);
    monitor.process.stop(Signal::SIGKILL);
    assert!(is_told());

    let before = export(state, &[]);
    let mut monitor = Server::monitor(&["--state-dir", state]);
    let _later = agent("later", &monitor, &[]);
    monitor.wait_for_state("later", "up");
    monitor.process.stop(Signal::SIGTERM);
    let after = export(state, &[]);
    assert!(
        after.starts_with(&before) && after.contains("later"),
        "{after}"
    );
}

#[test]
fn detection_goes_on_with_the_disk_full() {
    let monitor = Server::monitor(&["--record", "/dev/full"]);
    let mut doomed = agent("doomed", &monitor, &[]);
    monitor.wait_for_state("doomed", "up");
    doomed.stop(Signal::SIGKILL);
    monitor.wait_for_state("doomed", "down");
    wait_until("the loss to be shown", || {
        let own = &monitor.status()["monitor"];
        own["shed"]["records"].as_u64() > Some(0)
            && own["warnings"].to_string().contains("No space left")
    });
}
