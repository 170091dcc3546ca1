//! `qualm tune`.

use super::*;

#[track_caller]
fn tuned(trace: &NamedTempFile, flags: &str, verdict: &str) -> Value {
    let finished = run("tune", trace, &format!("--json {flags}"));
    let found = finished.json();
    assert_eq!(found["verdict"], verdict, "{found:#}");
    assert_eq!(finished.code, Some(i32::from(verdict != "met")));
    found
}

#[track_caller]
fn assert_notes(found: &Value, words: &[&str]) {
    let notes = found["notes"].to_string();
    assert!(words.iter().all(|word| notes.contains(word)), "{notes}");
}

#[test]
fn the_config_for_a_reachable_goal_passes_check_and_keeps_its_promise() {
    let trace = lossy_trace(5_000, 100);
    let found = tuned(&trace, "--detect-within 300ms --mistake-every 1m", "met");
    assert_eq!(list(&found["runners_up"]).len(), 4);
    let (config, spec) = (
        found["config"].as_str(),
        found["recommended"]["spec"].as_str(),
    );
    assert!(config.unwrap().contains(spec.unwrap()));
    run("check", file(config.unwrap()), "").succeeded();
    let score = &evaluated(&trace, &format!("--detector {}", spec.unwrap()))["results"][0];
    assert!(score["mistakes"] == 0 && number(&score["detection_ms"]) <= 300.0);
}

#[test]
fn a_mistake_rate_alone_gets_the_fastest_setting_that_keeps_to_it() {
    let trace = lossy_trace(5_000, 100);
    let detection = |every| {
        let found = tuned(&trace, &format!("--mistake-every {every}"), "met");
        number(&found["recommended"]["detection_ms"])
    };
    // A beat is lost every 10 s, and only a timeout of over two intervals rides that out.
    assert!((200.0..250.0).contains(&detection("1m")));
    assert!((100.0..125.0).contains(&detection("2s")));
}

#[test]
fn an_impossible_goal_is_called_so_with_what_would_help() {
    let trace = lossy_trace(5_000, 100);
    let found = tuned(
        &trace,
        "--detect-within 150ms --mistake-every 1m",
        "not-met",
    );
    assert!(found["config"].is_null());
    assert_notes(&found, &["shorter interval", "30ms", "Waiting longer"]);
    let printed = run("tune", &trace, "--detect-within 50ms");
    assert!(printed.stdout.contains("cannot be met"), "{printed:#?}");
}

#[test]
fn a_setting_that_fits_only_the_earlier_part_fails_the_check() {
    let kept = (0..3_000).filter(|seq| seq < &2_400 || seq % 50 > 7);
    let rows: String = kept.map(|seq| format!("{seq},{}\n", seq * 100)).collect();
    let trace = file(&format!("seq,received_ms\n{rows}"));
    let found = tuned(
        &trace,
        "--detect-within 300ms --mistake-every 30s",
        "not-met",
    );
    assert_eq!(found["recommended"]["chosen_on"]["mistakes"], 0);
    assert_notes(&found, &["On the later part"]);
}

#[test]
fn an_hour_cannot_prove_one_mistake_a_month() {
    let found = tuned(
        &lossy_trace(3_600, 1_000),
        "--mistake-every 30d",
        "too-short",
    );
    assert_notes(&found, &["too short", "90d"]);
    let found = tuned(&lossy_trace(2, 100), "--detect-within 1s", "too-short");
    assert!(found["recommended"].is_null());
}

#[test]
fn akka_and_cassandra_get_settings_under_their_own_names() {
    let trace = lossy_trace(3_000, 1_000);
    let akka = tuned(&trace, "--for akka --detect-within 3s", "met");
    for key in [
        "akka.cluster.failure-detector",
        "heartbeat-interval = 1000 ms",
        "threshold = ",
        "min-std-deviation = ",
        "acceptable-heartbeat-pause = ",
    ] {
        assert!(akka["config"].as_str().unwrap().contains(key), "{akka:#}");
    }
    // The detector alone could meet this, but Akka asks it only once a second.
    let asked_late = tuned(&trace, "--for pekko --detect-within 1400ms", "not-met");
    assert_notes(&asked_late, &["unreachable-nodes-reaper-interval"]);
    let cassandra = tuned(&trace, "--for cassandra --detect-within 20s", "met");
    assert_eq!(
        cassandra["config"],
        "# cassandra.yaml\nphi_convict_threshold: 8.3"
    );
    let too_fast = tuned(&trace, "--for cassandra --detect-within 3s", "not-met");
    assert_notes(&too_fast, &["from 5 to 16"]);
}

#[test]
fn a_goal_is_required() {
    run("tune", "-", "").refused(&["--detect-within", "--mistake-every"]);
}
