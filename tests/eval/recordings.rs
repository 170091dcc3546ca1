//! Recordings as input.

use std::path::PathBuf;

use tempfile::TempDir;

use super::*;

const SCENARIO: &str = r#"
duration = "60s"
[[nodes]]
name = "db-{1..2}"
delay = "2ms"
jitter = "500us"
labels = { rack = "r1" }
[[faults]]
at = "30s"
node = "db-2"
kind = "crash"
for = "5s"
"#;

fn recorded() -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let log = folder.path().join("session");
    run("run", file(SCENARIO), &format!("--record {}", text(&log))).succeeded();
    (folder, log)
}

#[test]
fn each_node_is_scored_and_a_real_crash_can_be_left_out() {
    let (_folder, log) = recorded();
    let mistakes = |flags: &str| {
        let found = run("eval", &log, &format!("--json --detector timeout {flags}")).succeeded();
        let of = |input: &Value| format!("{}={}", input["node"], input["results"][0]["mistakes"]);
        let all: Vec<_> = list(&found.json()["inputs"]).iter().map(of).collect();
        all.join(" ").replace('"', "")
    };
    assert_eq!(mistakes(""), "db-1=0 db-2=1");
    assert_eq!(mistakes("--skip-outages"), "db-1=0 db-2=0");
    assert_eq!(mistakes("--node db-2 --until 25s"), "db-2=0");
    run("eval", &log, "--node db-3").refused(&["no node", "db-1, db-2"]);
    run("eval", &log, "--timeouts").refused(&["2 nodes", "--node"]);
}

#[test]
fn tune_pools_the_nodes_of_a_piped_recording_and_excuses_the_crash() {
    let (_folder, log) = recorded();
    let mut tune = support::qualm(&["tune", "-", "--detect-within", "300ms", "--json"]);
    let found = Finished::of(tune.stdin(std::fs::File::open(log).unwrap())).succeeded();
    assert_eq!(found.json()["recommended"]["chosen_on"]["mistakes"], 0);
    assert!(number(&found.json()["chosen_on_ms"]) > 60e3);
}

#[test]
fn a_configs_groups_are_scored_on_a_recording_by_name_and_by_label() {
    let (folder, log) = recorded();
    let config = file(
        "[[groups]]\nname = 'both'\nsubsets = [{threshold = 2, members = ['db-1', 'db-2']}]\n\
         [[groups]]\nname = 'either'\nsubsets = [{threshold = 1, members = 'rack=r1'}]",
    );
    let flags = format!(
        "--config {} --detector timeout --warmup 10",
        text(config.path())
    );
    let mistakes = |more: &str| {
        let found = run("eval", &log, &format!("--json {flags} {more}")).succeeded();
        let groups = found.json()["groups"].take();
        assert_eq!(groups[1]["members"], serde_json::json!(["db-1", "db-2"]));
        assert_eq!(groups[0]["results"][0]["detection_ms"], 1_000.0);
        [0, 1].map(|group| number(&groups[group]["results"][0]["mistakes"]))
    };
    assert_eq!(mistakes(""), [1.0, 0.0]);
    assert_eq!(mistakes("--skip-outages"), [0.0, 0.0]);

    let plot = folder.path().join("groups.svg");
    let drawn = run(
        "eval",
        &log,
        &format!("{flags} --sweep --plot {}", text(&plot)),
    )
    .succeeded();
    assert_eq!(drawn.stdout.matches("mean detection time").count(), 2);
    assert!(
        std::fs::read_to_string(plot)
            .unwrap()
            .contains("group either")
    );
    run("eval", &log, &format!("{} {flags}", text(&log))).refused(&["both hold", "db-1"]);
    let groupless = file("");
    run(
        "eval",
        &log,
        &format!("--config {}", text(groupless.path())),
    )
    .refused(&["[[groups]]"]);
}
