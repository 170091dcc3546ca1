//! What `export` and `why` print.

use base64::Engine;
use hdrhistogram::Histogram;
use hdrhistogram::serialization::Deserializer;
use hdrhistogram::serialization::interval_log::{IntervalLogIterator, LogEntry};

use super::{Recording, export, incidents};
use crate::support::{run, text};

const SCENARIO: &str = r#"
duration = "20s"
nodes = [{ name = "=1+1" }, { name = "<b>x</b>" }, { name = "db, 1", latency = "1ms" }]
groups = [{ name = "<i>g", subsets = [{ threshold = 3, members = { "*" = 1 } }] }]
faults = [
  { at = "5s", node = "db, 1", kind = "pause", for = "2s" },
  { at = "12s", node = "*", kind = "partition", for = "1m" },
]
"#;

#[test]
fn names_stay_text_in_csv_and_html() {
    let Recording { log, folder: _kept } = Recording::of(SCENARIO);
    let csv = export(&log, &["--format", "csv"]);
    let rows: Vec<_> = csv::Reader::from_reader(csv.as_bytes())
        .records()
        .map(Result::unwrap)
        .collect();
    assert_eq!(rows.len(), export(&log, &[]).lines().count());
    for name in ["'=1+1", "<b>x</b>", "db, 1"] {
        assert!(
            rows.iter().any(|row| (&row[2], &row[3]) == ("down", name)),
            "{name}"
        );
    }
    assert!(rows.iter().flatten().all(|cell| !cell.starts_with('=')));

    let html = export(&log, &["--format", "html"]);
    for part in [
        "&lt;b&gt;x&lt;/b&gt;",
        "&lt;i&gt;g",
        "host-stall",
        "worst: db, 1",
        "cut off",
    ] {
        assert!(html.contains(part), "no {part}");
    }
    for part in ["<b>", "<i>g", "<script", "src=", "://", "NaN"] {
        assert!(!html.contains(part), "{part}");
    }
}

#[test]
fn the_interval_log_holds_the_stall_in_nanoseconds() {
    let Recording { log, folder: _kept } = Recording::of(SCENARIO);
    let hlog = export(&log, &["--format", "hlog"]);
    let mut longest = std::collections::BTreeMap::new();
    for entry in IntervalLogIterator::new(hlog.as_bytes()) {
        let LogEntry::Interval(interval) = entry.unwrap() else {
            continue;
        };
        let bytes = base64::engine::general_purpose::STANDARD.decode(interval.encoded_histogram());
        let histogram: Histogram<u64> = Deserializer::new()
            .deserialize(&mut &bytes.unwrap()[..])
            .unwrap();
        let known = longest.entry(interval.tag().unwrap().as_str()).or_insert(0);
        *known = histogram.max().max(*known);
    }
    assert_eq!(longest.len(), 3);
    assert!((1_800_000_000..2_100_000_000).contains(&longest["db%2C%201"]));
    assert!(!export(&log, &["--format", "hlog", "--node", "=1+1"]).contains("Tag="));
}

#[test]
fn a_trace_goes_straight_into_eval() {
    let Recording { log, folder } = Recording::of(SCENARIO);
    let trace = folder.path().join("beats.csv");
    run(&["export", &log, "--format", "trace"]).refused(&["--node"]);
    export(
        &log,
        &["--format", "trace", "--node", "=1+1", "-o", text(&trace)],
    );
    let rows = std::fs::read_to_string(&trace).unwrap().lines().count() - 1;
    let scored = run(&["eval", text(&trace), "--json", "--warmup", "10"])
        .succeeded()
        .json();
    assert!((118..=121).contains(&rows), "{rows}");
    assert_eq!(scored["inputs"][0]["arrivals"], rows);
    assert_eq!(scored["inputs"][0]["lost"], 0);
}

#[test]
fn nodes_that_fell_silent_together_are_one_incident() {
    let Recording { log, folder: _kept } = Recording::of(SCENARIO);
    let told = run(&["why", &log]).succeeded().stdout;
    for part in [
        "the agent woke",
        "all 3 hosts are down, or the monitors are cut off; group <i>g is untrusted\n    ",
        "\n    db, 1  down, silent for 8",
        "2 incidents: 1 host-stall, 1 silent",
    ] {
        assert!(told.contains(part), "no {part:?} in {told}");
    }
    let together = &run(&["why", &log, "--json"]).json()["together"][0];
    assert_eq!(together["observer_may_be_cut_off"], true);
    let of_one = incidents(&log, &["--node", "db, 1", "--since", "10s"]);
    let [silent] = &of_one[..] else {
        panic!("{of_one:?}")
    };
    assert!(silent["cause"] == "silent" && silent["injected"] == true && silent["together"] == 0);
}

#[test]
fn slips_are_refused_and_no_file_is_lost() {
    let Recording { log, folder } = Recording::of(SCENARIO);
    let [scenario, report] = ["scenario.toml", "r.html"].map(|name| folder.path().join(name));
    run(&["why", &log, "--node", "db 1"]).refused(&["did you mean db, 1"]);
    run(&["why", &log, "--since", "90"]).refused(&["needs a unit"]);
    run(&["why", text(&scenario)]).refused(&["scenario.toml", "not a qualm recording"]);
    run(&["why", text(&report)]).refused(&["cannot read", "r.html"]);
    run(&["replay", &log]).refused(&["qualm why"]);
    run(&["export", &log, "-o", &log, "--force"]).refused(&["the recording itself"]);
    run(&["export", &log, "-o", text(&scenario)]).refused(&["already exists"]);
    run(&["run", text(&scenario), "--record", &log]).refused(&["already exists"]);
    let said = run(&["export", &log, "-o", text(&report)])
        .succeeded()
        .stderr;
    assert!(said.contains(text(&report)), "{said}");
    assert!(
        std::fs::read_to_string(report)
            .unwrap()
            .starts_with("<!DOCTYPE html>")
    );
}
