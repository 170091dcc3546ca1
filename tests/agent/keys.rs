//! Key files, on real processes.

use std::fs;

use nix::sys::signal::Signal;
use qualm_common::protocol::auth::ClusterKey;

use super::{PATIENT, wait_for_beats, wait_for_log};
use crate::support::{Server, agent, text, wait_until};

fn node_key(cluster: &ClusterKey, name: &str) -> String {
    cluster.node_key(&name.parse().unwrap()).to_text()
}

#[test]
fn keys_rotate_under_a_running_agent_and_strangers_are_told_why() {
    let folder = tempfile::tempdir().unwrap();
    let [cluster, node, stale] = ["cluster", "node", "stale"].map(|f| folder.path().join(f));
    let [old, new] = [1, 2].map(|n| ClusterKey::from_bytes([n; 32]));
    fs::write(&cluster, old.to_text() + &new.to_text()).unwrap();
    fs::write(&node, node_key(&old, "a")).unwrap();
    fs::write(&stale, node_key(&old, "stale")).unwrap();
    let monitor = Server::monitor(&[&PATIENT[..], &["--key-file", text(&cluster)]].concat());
    let rotated = agent("a", &monitor, &["--key-file", text(&node)]);
    let left_behind = agent("stale", &monitor, &["--key-file", text(&stale)]);
    let impostor = agent("b", &monitor, &["--key-file", text(&node)]);
    let keyless = agent("c", &monitor, &[]);
    wait_for_log(&impostor, "wrong key");
    wait_for_log(&keyless, "--key-file");
    wait_for_beats(&monitor, "a", 1);
    wait_for_beats(&monitor, "stale", 1);

    fs::write(&node, "half a ke").unwrap();
    rotated.signal(Signal::SIGHUP);
    wait_for_log(&rotated, "keeping the old key");
    fs::write(&node, node_key(&new, "a")).unwrap();
    wait_for_log(&rotated, "took a new key");
    wait_for_beats(&monitor, "a", 5);

    fs::write(&cluster, new.to_text()).unwrap();
    monitor.process.signal(Signal::SIGHUP);
    wait_for_log(&left_behind, "wrong key");
    wait_for_beats(&monitor, "a", 5);
    wait_until("refusals to be counted", || {
        monitor.status()["monitor"]["rejected"] != 0
    });
    let status = monitor.node("a");
    assert_eq!(
        (&status["lost"], &status["restarts"]),
        (&0.into(), &0.into())
    );
    assert_eq!(monitor.count("down", "a"), 0);
    assert!(monitor.node("b").is_null() && monitor.node("c").is_null());
}
