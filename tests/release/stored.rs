//! The files that a release wrote open whole, and give what that release read from them.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{entries, json_lines, read, releases};
use crate::cluster::tools::{PATIENT, wait_for_event};
use crate::support::{Server, agent, run, text};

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

/// Says where `today` lacks or changes something of `released`. It may add fields.
fn difference(released: &Value, today: &Value, loose: &[&str]) -> Option<String> {
    let same_type = |a, b| std::mem::discriminant::<Value>(a) == std::mem::discriminant(b);
    match (released, today) {
        (Value::Object(old), Value::Object(new)) => old.iter().find_map(|(key, old)| {
            let found = match new.get(key) {
                None => " is missing".to_owned(),
                Some(new) if loose.contains(&key.as_str()) && same_type(old, new) => return None,
                Some(new) => difference(old, new, loose)?,
            };
            Some(format!(".{key}{found}"))
        }),
        (Value::Array(old), Value::Array(new)) => {
            let mut pairs = old.iter().zip(new).enumerate();
            let changed = pairs.find_map(|(index, (old, new))| {
                Some(format!("[{index}]{}", difference(old, new, loose)?))
            });
            let (old, new) = (old.len(), new.len());
            changed.or_else(|| (old != new).then(|| format!(" had {old} items, and has {new}")))
        }
        _ => (released != today).then(|| format!(" was {released}, and is {today}")),
    }
}

#[track_caller]
fn assert_kept(what: &str, released: &Value, today: &Value, loose: &[&str]) {
    assert!(!released.is_null(), "nothing is stored for {what}");
    if let Some(difference) = difference(released, today, loose) {
        panic!("{what}{difference}");
    }
}

fn output(release: &Path, name: &str) -> String {
    read(&release.join("output").join(name))
}

fn json_output(release: &Path, name: &str) -> Value {
    serde_json::from_str(&output(release, name)).unwrap()
}

/// A reader skips what it cannot decode and says so on standard error, which must thus be empty.
#[track_caller]
fn read_whole(command: &str, log: &Path, flags: &[&str]) -> String {
    let finished = run(&[&[command, text(log)], flags].concat()).succeeded();
    assert_eq!(finished.stderr, "");
    finished.stdout
}

fn events(log: &Path, more: &[&str]) -> Vec<Value> {
    let flags = [&["--format", "jsonl"], more].concat();
    json_lines(&read_whole("export", log, &flags))
}

/// Servers write to their folders, and Git does not keep the private modes that the files had.
fn private_copy(folder: &Path) -> TempDir {
    fn copy(from: &Path, to: &Path) {
        for path in entries(from) {
            let target = to.join(path.file_name().unwrap());
            let mode = if path.is_dir() {
                fs::create_dir(&target).unwrap();
                copy(&path, &target);
                0o700
            } else {
                fs::copy(&path, &target).unwrap();
                0o600
            };
            fs::set_permissions(&target, fs::Permissions::from_mode(mode)).unwrap();
        }
    }
    let target = TempDir::new().unwrap();
    copy(folder, target.path());
    target
}

/// Waits until each stored node has its stored state, since a server starts by holding its verdicts.
#[track_caller]
fn assert_same_nodes(server: &Server, released: &Value) {
    let nodes = released["nodes"].as_array().unwrap();
    assert!(!nodes.is_empty());
    for node in nodes {
        let [name, state] = ["name", "state"].map(|key| node[key].as_str().unwrap());
        server.wait_for_state(name, state);
    }
    let today = server.status();
    assert_kept("nodes", &released["nodes"], &today["nodes"], &MOMENTARY);
}

#[test]
fn the_comparison_allows_added_fields_and_nothing_else() {
    let released = json!({"a": [{"b": 1, "c": null}], "age": 5});
    let differs = |today| difference(&released, &today, &["age"]).is_some();
    assert!(!differs(
        json!({"a": [{"b": 1, "c": null, "d": 2}], "age": 6})
    ));
    assert!(differs(json!({"a": [{"b": 2, "c": null}], "age": 5})));
    assert!(differs(json!({"a": [{"b": 1}], "age": 5})));
    assert!(differs(json!({"a": [], "age": 5})));
    assert!(differs(json!({"a": [{"b": 1, "c": null}, {}], "age": 5})));
    assert!(differs(json!({"a": [{"b": 1, "c": null}], "age": null})));
}

#[test]
fn a_recording_gives_the_events_and_causes_that_it_gave() {
    for release in releases() {
        let log = release.join("recording.qlog");
        let printed = json_lines(&output(&release, "recording.jsonl"));
        assert_kept("events", &printed.into(), &events(&log, &[]).into(), &[]);
        let why = serde_json::from_str(&read_whole("why", &log, &["--json"])).unwrap();
        assert_kept("why", &json_output(&release, "why.json"), &why, &[]);
    }
}

#[test]
fn todays_engine_makes_the_same_events_of_a_recordings_inputs() {
    for release in releases() {
        let printed = json_lines(&output(&release, "recording.jsonl"));
        let recomputed = events(&release.join("recording.qlog"), &["--recompute"]);
        assert_kept("events", &printed.into(), &recomputed.into(), &[]);
    }
}

#[test]
fn a_recording_exports_the_same_rows() {
    for release in releases() {
        for (file, flags) in [
            ("recording.csv", &["--format", "csv"][..]),
            ("trace.csv", &["--format", "trace", "--node", "db-1"]),
            ("latency.hlog", &["--format", "hlog"]),
        ] {
            let today = read_whole("export", &release.join("recording.qlog"), flags);
            let released = output(&release, file);
            assert_eq!(today.lines().count(), released.lines().count(), "{file}");
            for (old, new) in released.lines().zip(today.lines()) {
                // Columns may be added at the end, and a histogram may be compressed differently.
                let old = old.split_once(",HIST").map_or(old, |(figures, _)| figures);
                let is_kept = format!("{new},").starts_with(&format!("{old},"));
                assert!(is_kept, "{file} had\n{old}\nand has\n{new}");
            }
        }
    }
}

#[test]
fn a_monitor_carries_on_from_its_state_folder() {
    for release in releases() {
        let state = private_copy(&release.join("monitor-state"));
        let told = json_lines(&output(&release, "monitor-state.jsonl"));
        let (before, told) = (told.len(), Value::from(told));
        assert_kept("events", &told, &events(state.path(), &[]).into(), &[]);

        let config = release.join("qualm.toml");
        let flags = ["--config", text(&config), "--state-dir", text(state.path())];
        let mut monitor = Server::monitor(&flags);
        let released = json_output(&release, "monitor-status.json");
        assert_same_nodes(&monitor, &released);
        let id = &monitor.status()["monitor"]["id"];
        assert_kept("id", &released["monitor"]["id"], id, &[]);

        assert!(monitor.process.stop(Signal::SIGTERM).success());
        let mut earlier = events(state.path(), &[]);
        assert_eq!(earlier.split_off(before), monitor.events());
        assert_kept("earlier events", &told, &earlier.into(), &[]);
    }
}

#[test]
fn a_hub_carries_on_from_its_state_folder() {
    for release in releases() {
        let (state, empty) = (
            private_copy(&release.join("hub-state")),
            Server::monitor(&[]),
        );
        let hub = Server::hub(&[&empty], &["--state-dir", text(state.path())]);
        assert_same_nodes(&hub, &json_output(&release, "hub-status.json"));
    }
}

#[test]
fn a_cluster_key_derives_the_same_node_key() {
    for release in releases() {
        let keys = private_copy(&release.join("test-only-keys"));
        let cluster = keys.path().join("cluster.key");
        let derived = run(&["key", "db-1", "--key-file", text(&cluster)]).succeeded();
        assert_eq!(derived.stdout, read(&keys.path().join("db-1.key")));
    }
}

#[test]
fn the_folder_that_init_wrote_still_runs_a_cluster() {
    for release in releases() {
        let keys = private_copy(&release.join("test-only-keys"));
        let file = |name: &str| text(&keys.path().join(name)).to_owned();
        let config = ["--config", &file("qualm.toml")];
        assert_eq!(run(&["check", config[1]]).succeeded().stderr, "");
        let monitor = Server::monitor(&[config, PATIENT].concat());
        let _agent = agent("db-1", &monitor, &["--key-file", &file("db-1.key")]);
        wait_for_event(&monitor, "the agent", |e| e["event"] == "up");
        let hub = Server::hub(&[&monitor], &config);

        // The certificate is not verified, because the test must outlive its dates.
        let client = reqwest::blocking::Client::builder().no_proxy();
        let client = client.danger_accept_invalid_certs(true).build().unwrap();
        for server in [&monitor, &hub] {
            assert!(server.url.starts_with("https://"));
            let post = |token: &str| {
                let request = client.post(format!("{}/v1/commands", server.url));
                let request = request.bearer_auth(token.trim()).body("{");
                request.send().unwrap().status().as_u16()
            };
            // Only an operator gets as far as being told that the body is malformed.
            assert_eq!(post(&read(file("operator.token").as_ref())), 400);
            assert_eq!(post(&read(file("viewer.token").as_ref())), 403);
            assert_eq!(post("the-token-of-a-stranger"), 401);
        }
    }
}

#[test]
fn a_saved_game_day_plays_as_it_did() {
    for release in releases() {
        let file = release.join("game-day.toml");
        let today = run(&["run", text(&file), "--json"]).succeeded().json();
        let released = json_output(&release, "game-day.json");
        for part in ["/events", "/faults", "/status/nodes", "/status/groups"] {
            let [old, new] = [&released, &today].map(|all| all.pointer(part).unwrap());
            // Release 0.1.0 gave too low a bound, and counted outages as loss.
            assert_kept(part, old, new, &["bound_ms", "loss"]);
        }
    }
}

#[test]
fn the_released_scenarios_meet_their_expectations() {
    for release in releases() {
        for file in entries(&release.join("scenarios")) {
            let summary = run(&["run", text(&file)]).succeeded().stdout;
            let has_expectations = read(&file).contains("[[expect]]");
            let held = summary.contains("expectations held");
            assert_eq!(held, has_expectations, "{file:?}: {summary}");
        }
    }
}

#[test]
fn every_released_scenario_still_runs_by_its_name() {
    for release in releases() {
        for file in entries(&release.join("scenarios")) {
            let name = file.file_stem().unwrap().to_str().unwrap();
            // The same text has just been played by the test above.
            if run(&["run", name, "--show"]).succeeded().stdout != read(&file) {
                run(&["run", name]).succeeded();
            }
        }
    }
}
