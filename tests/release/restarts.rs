//! Today's servers carry on from the rosters and alert files that a release left in its state folders.

use std::fs;
use std::net::TcpListener;
use std::path::Path;

use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;

use super::compare::assert_kept;
use super::{events, json_lines, json_output, output, private_copy, read, releases, releases_with};
use crate::support::{Server, agent, qualm, wait_for, wait_until};

const ANY_PORT: &str = "127.0.0.1:0";

/// These depend on when a running server is asked, so only their types are compared.
const MOMENTARY: [&str; 7] = [
    "bound_ms",
    "state_ms",
    "silence_ms",
    "maintenance_ms",
    "suspicion",
    "level",
    "strip",
];

/// The fields of a node that a roster keeps whatever its state.
const ROSTER: [&str; 5] = ["name", "host", "labels", "expected", "maintenance_ms"];

/// A server that runs in a copy of a release's state folder, with that release's config.
struct Restarted {
    server: Server,
    folder: TempDir,
    /// A hub's only monitor, which has no nodes at first.
    monitor: Option<Server>,
    _target: TcpListener,
}

impl Restarted {
    fn start(release: &Path, role: &str) -> Self {
        let folder = private_copy(&release.join(format!("{role}-state")));
        let target = TcpListener::bind(ANY_PORT).unwrap();
        let mut command = qualm(&[role, "--http", ANY_PORT, "--state-dir", "."]);
        let monitor = (role == "hub").then(|| Server::monitor(&[]));
        let config = if let Some(monitor) = &monitor {
            command.args(["--from", &monitor.url]);
            // A hub knows its monitors by their URLs, and the test's takes the stored one's place.
            let stored = &json_output(release, "hub-status.json")["sources"][0]["name"];
            let roster = folder.path().join("hub-roster.json");
            let moved = read(&roster).replace(stored.as_str().unwrap(), &monitor.url);
            fs::write(roster, moved).unwrap();
            fs::read_to_string(release.join("hub.toml")).unwrap_or_default()
        } else {
            command.args(["--listen", ANY_PORT]);
            read(&release.join("qualm.toml"))
        };
        // The stored targets lay in a private network, so the test's own socket stands in for them.
        let address = format!("address = 'tcp://{}'", target.local_addr().unwrap());
        let lines = config.lines().map(|line| {
            if line.starts_with("address = ") {
                &address
            } else {
                line
            }
        });
        let config = lines.collect::<Vec<_>>().join("\n");
        fs::write(folder.path().join("config.toml"), config).unwrap();
        command.args(["--config", "config.toml"]);
        Self {
            server: Server::start(command.current_dir(folder.path())),
            folder,
            monitor,
            _target: target,
        }
    }
}

/// Waits until each stored node has its stored state, since a server starts by holding its verdicts.
#[track_caller]
fn assert_same_nodes(server: &Server, released: &Value) {
    let nodes = released["nodes"].as_array().unwrap();
    assert!(!nodes.is_empty());
    // A monitor probes its targets anew, and finds the test's socket.
    let is_kept = |node: &&Value| node["kind"] != "target";
    for node in nodes.iter().filter(is_kept) {
        let [name, state] = ["name", "state"].map(|key| node[key].as_str().unwrap());
        server.wait_for_state(name, state);
    }
    let today = server.status();
    let today = today["nodes"].as_array().unwrap();
    assert_eq!(today.len(), nodes.len());
    for (released, today) in nodes.iter().zip(today) {
        let name = released["name"].as_str().unwrap();
        if is_kept(&released) {
            assert_kept(name, released, today, &MOMENTARY);
        } else {
            assert_eq!(today["name"], name);
            assert_eq!(today["kind"], "target");
        }
    }
}

#[test]
fn a_monitor_carries_on_from_its_state_folder() {
    for release in releases() {
        let told = json_lines(&output(&release, "monitor-state.jsonl"));
        let before = told.len();
        let mut restarted = Restarted::start(&release, "monitor");
        let monitor = &mut restarted.server;
        let released = json_output(&release, "monitor-status.json");
        assert_same_nodes(monitor, &released);
        let id = &monitor.status()["monitor"]["id"];
        assert_kept("id", &released["monitor"]["id"], id, &[]);

        assert!(monitor.process.stop(Signal::SIGTERM).success());
        let mut earlier = events(restarted.folder.path(), &[]);
        assert_eq!(earlier.split_off(before), monitor.events());
        assert_kept("earlier events", &told.into(), &earlier.into(), &[]);
    }
}

#[test]
fn a_hub_carries_on_from_its_state_folder() {
    for release in releases() {
        let restarted = Restarted::start(&release, "hub");
        let (hub, released) = (&restarted.server, json_output(&release, "hub-status.json"));
        let nodes = released["nodes"].as_array().unwrap();
        assert!(!nodes.is_empty());
        for node in nodes {
            let [name, state] = ["name", "state"].map(|key| node[key].as_str().unwrap());
            // An `unknown` node that nobody hears goes down within seconds, so its event counts too.
            wait_until(&format!("{name} to be {state}"), || {
                hub.node(name)["state"] == state || hub.count(state, name) > 0
            });
            let mut kept = node.as_object().unwrap().clone();
            if state == "unknown" {
                kept.retain(|key, _| ROSTER.contains(&key.as_str()));
            }
            kept.remove("paths");
            assert_kept(name, &kept.into(), &hub.node(name), &MOMENTARY);
        }
        assert_eq!(hub.status()["nodes"].as_array().unwrap().len(), nodes.len());
    }
}

/// The pages and resolutions of `QualmNodeDown` for one node, in what the stored command has written.
fn outage_alerts(batches: &str, node: &str) -> Vec<Value> {
    // The last line may still be on its way.
    let batches = json_lines(batches.rsplit_once('\n').unwrap_or_default().0);
    let alerts = batches
        .iter()
        .filter_map(|batch| batch["alerts"].as_array());
    let is_wanted = |alert: &&Value| alert["name"] == "QualmNodeDown" && alert["node"] == node;
    alerts.flatten().filter(is_wanted).cloned().collect()
}

/// When the release stopped, its receiver had been told of db-2, and was owed the page for web-1.
fn assert_alerts_carry_on(role: &str, alert_file: &str) {
    let pages = format!("{role}-pages.jsonl");
    for release in releases_with(&format!("output/{pages}")) {
        let restarted = Restarted::start(&release, role);
        let first_alert = |node: &str| {
            wait_for(&format!("an alert about {node}"), || {
                let sent = fs::read_to_string(restarted.folder.path().join(&pages));
                let alerts = outage_alerts(&sent.unwrap_or_default(), node);
                alerts.into_iter().next()
            })
        };
        let stored = read(&release.join(format!("{role}-state/{alert_file}")));
        let owed = &json_lines(&stored)[0]["unsent"][0];
        assert_kept("the page that was owed", owed, &first_alert("web-1"), &[]);

        let monitor = restarted.monitor.as_ref().unwrap_or(&restarted.server);
        let _agent = agent("db-2", monitor, &[]);
        let page = outage_alerts(&output(&release, &pages), "db-2").remove(0);
        let resolution = first_alert("db-2");
        assert_eq!(resolution["status"], "resolved");
        for field in ["id", "since", "labels"] {
            assert_kept(field, &page[field], &resolution[field], &[]);
        }
    }
}

#[test]
fn a_monitor_sends_the_page_that_was_owed_and_resolves_the_one_that_was_sent() {
    assert_alerts_carry_on("monitor", "alerts.json");
}

#[test]
fn a_hub_sends_the_page_that_was_owed_and_resolves_the_one_that_was_sent() {
    assert_alerts_carry_on("hub", "hub-alerts.json");
}
