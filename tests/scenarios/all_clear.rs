//! Nothing is reported well, resolved or available unless it was seen to be well.

use serde_json::{Value, json};

use super::{invariants, on_file, parse};
use crate::support::{run, text};

const CLUSTER: &str = r#"
seed = 1
receivers = [{ name = "pager" }]
groups = [{ name = "db", subsets = [{ threshold = "60%", members = "service=db" }] }]
"#;
/// The cluster is played with a monitor that pages, and with a hub whose monitors judge no groups.
const LAYOUTS: [&str; 2] = [
    "",
    "judge_groups = false\nmonitors = [{ name = 'mon-{1..2}' }]\nhubs = [{ name = 'hub' }]",
];

/// Gives the report of a scenario that must hold the invariants and its own expectations.
fn play(scenario: &str) -> Value {
    let played = invariants::play(&parse(scenario));
    assert_eq!(played.failures, [""; 0], "{scenario}");
    json!(played.report)
}

/// Gives each alert of this name as "SUBJECT STATUS" or "SUBJECT STATUS REASON".
fn pages(report: &Value, name: &str) -> Vec<String> {
    let all = report["pages"].as_array().into_iter().flatten();
    let alerts = all
        .map(|page| &page["alert"])
        .filter(|alert| alert["name"] == name);
    let words = |alert: &Value| {
        let fields = ["node", "group", "status", "reason"];
        let words: Vec<_> = fields
            .iter()
            .filter_map(|key| alert[key].as_str())
            .collect();
        words.join(" ")
    };
    alerts.map(words).collect()
}

fn in_each_layout(scenario: &str) -> impl Iterator<Item = Value> {
    LAYOUTS
        .into_iter()
        .map(move |layout| play(&format!("{CLUSTER}{layout}\n{scenario}")))
}

/// Gives the uptime of one node, from the monitor's recording and from a hub's history.
fn uptimes(scenario: &str, node: &str) -> [Value; 2] {
    let folder = tempfile::tempdir().unwrap();
    let paths = ["monitor.qlog", "hub"].map(|name| folder.path().join(name));
    let flags = ["--record", text(&paths[0]), "--history", text(&paths[1])];
    on_file(
        "run",
        format!("{scenario}\nhubs = [{{ name = 'hub' }}]"),
        &flags,
    )
    .succeeded();
    paths.map(|path| {
        let uptime = run(&["uptime", text(&path), "--json"]).succeeded().json();
        let mut nodes = uptime["nodes"].as_array().unwrap().iter();
        nodes.find(|row| row["name"] == node).unwrap().clone()
    })
}

#[track_caller]
fn assert_near(figure: &Value, expected: f64, within: f64) {
    let found = figure.as_f64().unwrap();
    assert!(
        (found - expected).abs() <= within,
        "{found}, and not {expected}"
    );
}

#[test]
fn a_dead_service_stays_paged_when_its_agent_is_stopped() {
    for (kind, stop) in [
        ("crash", "11s"),
        ("crash", "30s"),
        ("fail", "12s"),
        ("pause", "30s"),
    ] {
        let scenario = format!(
            "duration = '60s'\nnodes = [{{ name = 'h', services = 'db' }}]
            faults = [{{ at = '10s', node = 'h/db', kind = '{kind}' }}, {{ at = '{stop}', node = 'h', kind = 'stop' }}]"
        );
        for report in in_each_layout(&scenario) {
            assert_eq!(
                pages(&report, "QualmNodeDown"),
                ["h/db firing"],
                "{kind} {stop}"
            );
        }
    }
}

#[test]
fn time_forgets_no_member_that_its_group_misses_and_an_operator_is_told_of() {
    let scenario = "duration = '3m'\nforget_after = '20s'
        nodes = [{ name = 'h{1..3}', services = 'db', lifeline = true, expected = false }]
        faults = [{ at = '10s', node = 'h{1..2}', kind = 'partition' }]";
    for report in in_each_layout(scenario) {
        assert_eq!(pages(&report, "QualmGroupUntrusted"), ["db firing"]);
        assert_eq!(pages(&report, "QualmNodeDown"), ["h1 firing", "h2 firing"]);
    }
    for (layout, via) in LAYOUTS.into_iter().zip(["monitor", "hub"]) {
        let forget =
            |node| format!("{{ at = '2m', command = 'forget', node = '{node}', via = '{via}' }}");
        let commands = format!("commands = [{}, {}]", forget("h1"), forget("h2"));
        let report = play(&format!("{CLUSTER}{layout}\n{scenario}\n{commands}"));
        assert_eq!(
            pages(&report, "QualmGroupUntrusted"),
            ["db firing", "db resolved forgotten"]
        );
    }
}

#[test]
fn a_member_that_its_group_can_do_without_is_forgotten() {
    let scenario = "duration = '2m'\nforget_after = '20s'
        nodes = [{ name = 'h{1..3}', services = 'db', lifeline = true, expected = false }]
        faults = [{ at = '10s', node = 'h1', kind = 'partition' }]";
    for report in in_each_layout(scenario) {
        assert_eq!(
            pages(&report, "QualmNodeDown"),
            ["h1 firing", "h1 resolved forgotten"]
        );
    }
}

#[test]
fn a_lowered_threshold_is_no_recovery() {
    let scenario = "duration = '60s'\nnodes = [{ name = 'h{1..3}', services = 'db' }]
        faults = [{ at = '10s', node = 'h{1..2}/db', kind = 'crash' }]
        changes = [{ at = '30s', group = 'db', threshold = 1 }]";
    let report = play(&format!("{CLUSTER}{scenario}"));
    assert_eq!(
        pages(&report, "QualmGroupUntrusted"),
        ["db firing", "db resolved reconfigured"]
    );
}

#[test]
fn a_service_that_never_worked_never_counts() {
    for kind in ["fail", "pause"] {
        let scenario = format!(
            "duration = '40s'\nnodes = [{{ name = 'h', services = 'db', start = '20s' }}]
            faults = [{{ at = '0s', node = 'h/db', kind = '{kind}' }}]
            expect = [{{ node = 'h/db', state = 'down' }}]"
        );
        for report in in_each_layout(&scenario) {
            assert_eq!(pages(&report, "QualmGroupUntrusted"), ["db firing"]);
        }
    }
}

fn repeated(kind: &str, length_ms: u64, period_ms: u64, count: u64) -> String {
    let fault = |turn| {
        let at = 10_000 + turn * period_ms;
        format!("{{ at = '{at}ms', for = '{length_ms}ms', node = 'h/db', kind = '{kind}' }}")
    };
    let faults: Vec<_> = (0..count).map(fault).collect();
    format!(
        "nodes = [{{ name = 'h', services = 'db' }}]\nfaults = [{}]",
        faults.join(",\n")
    )
}

#[test]
fn a_crash_loop_pages_once_until_it_is_over() {
    for (kind, dead_ms, period_ms) in [
        ("crash", 3_000, 4_000),
        ("crash", 1_000, 6_000),
        ("fail", 3_000, 4_000),
    ] {
        let faults = repeated(kind, dead_ms, period_ms, 120_000 / period_ms);
        for report in in_each_layout(&format!("duration = '4m'\n{faults}")) {
            assert_eq!(
                pages(&report, "QualmNodeDown"),
                ["h/db firing", "h/db resolved"]
            );
            assert_eq!(
                pages(&report, "QualmGroupUntrusted"),
                ["db firing", "db resolved"]
            );
            let mut all = report["pages"].as_array().unwrap().iter();
            let resolution = all.find(|page| page["alert"]["status"] == "resolved");
            assert!(resolution.unwrap()["t_ms"].as_f64() > Some(130_000.0));
        }
    }
}

#[test]
fn rare_short_crashes_page_nobody() {
    let faults = repeated("crash", 2_000, 70_000, 4);
    for report in in_each_layout(&format!("duration = '5m'\n{faults}")) {
        assert_eq!(report["pages"], Value::Null);
    }
}

#[test]
fn a_flaky_check_is_marked_within_thirty_checks_and_counted() {
    for every in [2, 3, 4] {
        let faults = repeated("fail", 500, every * 500, 180 / every);
        let expect = "expect = [{ at = '25s', node = 'h/db', degraded = ['flaky'], downs = 0 }]";
        let scenario = format!("duration = '100s'\n{faults}\n{expect}");
        for report in in_each_layout(&scenario) {
            assert_eq!(pages(&report, "QualmNodeDegraded"), ["h/db firing"]);
        }
        for uptime in uptimes(&scenario, "h/db") {
            assert_eq!(uptime["availability"], 1.0);
            assert_near(&uptime["failed_checks"], 0.9 / every as f64, 0.03);
        }
    }
}

#[test]
fn an_expected_host_is_down_once_its_grace_is_over() {
    let scenario = "duration = '100s'\ngrace = '20s'\nexpected = ['never']
        nodes = [{ name = 'h' }, { name = 'guest', expected = false }]
        faults = [{ at = '10s', for = '50s', node = '*', kind = 'stop' }]";
    for uptime in uptimes(scenario, "h") {
        assert_near(&uptime["left_ms"], 20_000.0, 200.0);
        assert_near(&uptime["down_ms"], 30_000.0, 200.0);
        assert_eq!(
            (&uptime["outages"], &uptime["failed_checks"]),
            (&json!(1), &Value::Null)
        );
    }
    for uptime in uptimes(scenario, "never") {
        assert_near(&uptime["down_ms"], 80_000.0, 200.0);
    }
    for uptime in uptimes(scenario, "guest") {
        assert_eq!(uptime["availability"], 1.0);
    }
}
