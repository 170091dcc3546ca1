//! The recordings and scenarios that a release wrote open whole, and give what it read from them.

use std::collections::BTreeSet;
use std::path::Path;

use serde_json::Value;

use super::compare::assert_kept;
use super::{
    entries, events, json_lines, json_output, output, read, read_whole, releases, releases_with,
};
use crate::support::{run, text};

/// Today's engine repeats every event of this release. It judges the services and targets of
/// later ones differently on purpose, so there only the faults and who went down must agree.
fn is_repeated_exactly(release: &Path) -> bool {
    release.ends_with("1f3ef12")
}

#[track_caller]
fn assert_same_story(release: &Path, told: &[Value], today: &[Value]) {
    if is_repeated_exactly(release) {
        return assert_kept("events", &told.into(), &today.into(), &[]);
    }
    let faults = |events: &[Value]| -> Value {
        let faults = events.iter().filter(|event| event["event"] == "fault");
        faults.cloned().collect()
    };
    assert_kept("faults", &faults(told), &faults(today), &[]);
    let fallen = |events: &[Value]| -> BTreeSet<String> {
        let downs = events.iter().filter(|event| event["event"] == "down");
        downs.map(|event| event["node"].to_string()).collect()
    };
    assert!(!fallen(told).is_empty());
    assert_eq!(fallen(told), fallen(today));
}

#[test]
fn a_recording_gives_the_events_that_were_told() {
    for (log, told) in [
        ("recording.qlog", "recording.jsonl"),
        ("monitor-state", "monitor-state.jsonl"),
        ("hub-state", "hub-state.jsonl"),
    ] {
        for release in releases_with(&format!("output/{told}")) {
            let today = events(&release.join(log), &[]);
            let released = json_lines(&output(&release, told));
            assert_kept(told, &released.into(), &today.into(), &[]);
        }
    }
}

#[test]
fn a_recording_and_a_history_give_the_same_causes_and_uptime() {
    for (command, log, printed) in [
        ("why", "recording.qlog", "why.json"),
        ("why", "hub-state", "hub-why.json"),
        ("uptime", "recording.qlog", "uptime.json"),
        ("uptime", "hub-state", "hub-uptime.json"),
    ] {
        for release in releases_with(&format!("output/{printed}")) {
            let today = read_whole(command, &release.join(log), &["--json"]);
            let mut today: Value = serde_json::from_str(&today).unwrap();
            let mut released = json_output(&release, printed);
            if printed == "hub-uptime.json" && release.ends_with("a8e93ea") {
                assert_dated_back(&released["nodes"][2].take(), &today["nodes"][2].take());
            }
            assert_kept(printed, &released, &today, &[]);
        }
    }
}

/// That release counted an outage only from a checkpoint that fell between the node's last beat
/// and the verdict, and took the time before for time up.
fn assert_dated_back(released: &Value, today: &Value) {
    let moved = ["availability", "up_ms", "down_ms", "mean_outage_ms"];
    assert_kept("db-2", released, today, &moved);
    let gain = |key: &str| today[key].as_f64().unwrap() - released[key].as_f64().unwrap();
    assert!((1.0..=501.0).contains(&gain("down_ms")), "{today}");
    assert!((gain("down_ms") + gain("up_ms")).abs() <= 1.0, "{today}");
}

#[test]
fn a_recording_and_a_history_make_a_report() {
    for log in ["recording.qlog", "hub-state/history"] {
        for release in releases_with(log) {
            let report = read_whole("export", &release.join(log), &["--format", "html"]);
            assert!(report.contains("db-2"), "{report}");
        }
    }
}

#[test]
fn todays_engine_tells_the_same_story_from_a_recordings_inputs() {
    for release in releases() {
        let told = json_lines(&output(&release, "recording.jsonl"));
        let recomputed = events(&release.join("recording.qlog"), &["--recompute"]);
        assert_same_story(&release, &told, &recomputed);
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
fn a_saved_game_day_plays_as_it_did() {
    for release in releases() {
        let file = release.join("game-day.toml");
        let today = run(&["run", text(&file), "--json"]).succeeded().json();
        let released = json_output(&release, "game-day.json");
        let [told, played] = [&released, &today].map(|all| all["events"].as_array().unwrap());
        assert_same_story(&release, told, played);
        if is_repeated_exactly(&release) {
            for part in ["/faults", "/status/nodes", "/status/groups"] {
                let [old, new] = [&released, &today].map(|all| all.pointer(part).unwrap());
                // That release gave too low a bound, and counted outages as loss.
                assert_kept(part, old, new, &["bound_ms", "loss"]);
            }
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
