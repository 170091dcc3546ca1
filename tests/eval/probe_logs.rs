//! Small logs, each modelled on a real file that is easy to misread.

use serde_json::Value;

use super::{list, run};
use crate::support::project;

fn evaluate(name: &str) -> crate::support::Finished {
    run(
        "eval",
        project("tests/eval/probe-logs").join(name),
        "--json",
    )
}

#[test]
fn each_host_s_replies_duplicates_and_losses_are_counted() {
    for (name, hosts) in [
        ("ping-stamped-200ms", &[[10, 0, 0]][..]),
        ("ping-ts-epoch", &[[10, 0, 0]]),
        ("ping-fast-no-clock", &[[50, 0, 0]]),
        ("ping6-multicast-macos", &[[4, 8, 0]]),
        ("ping-line-twice", &[[4, 0, 0]]),
        ("ping-ts-statistics", &[[4, 0, 0]]),
        ("win-transcript", &[[5, 0, 0]]),
        ("win-dated-statistics", &[[4, 0, 0]]),
        ("win-prompt-after", &[[4, 0, 0]]),
        ("win-slow-reply", &[[6, 0, 0]]),
        ("two-pings-one-file", &[[6, 0, 0], [4, 0, 2]]),
        ("fping-two-hosts", &[[4, 0, 0], [3, 0, 1]]),
        ("fping-C", &[[4, 0, 0], [3, 0, 1]]),
    ] {
        let found = evaluate(&format!("{name}.txt")).succeeded().json();
        let inputs = list(&found["inputs"]);
        let counts = |input: &Value| {
            ["arrivals", "duplicates", "lost"].map(|key| input[key].as_u64().unwrap())
        };
        assert_eq!(
            inputs.iter().map(counts).collect::<Vec<_>>(),
            hosts,
            "{name}"
        );
        let interval_ms = if name.ends_with("200ms") || name.ends_with("epoch") {
            200.0
        } else if name == "ping-fast-no-clock" {
            10.0
        } else {
            1e3
        };
        for input in inputs {
            assert_eq!(
                (&input["overtaken"], &input["interval_ms"]),
                (&0.into(), &interval_ms.into()),
                "{name}"
            );
        }
    }
}

#[test]
fn another_tool_s_log_is_refused_with_the_formats_that_are_read() {
    for name in [
        "nping.txt",
        "cisco.txt",
        "tcping-no-reply-first.txt",
        "mikrotik.txt",
        "psping.txt",
        "irtt.json",
    ] {
        evaluate(name).refused(&[name, "ping (Linux", "fping", "CSV"]);
    }
}
