//! Whatever is past a limit, or has no end, is refused with the limit named and in little memory.

use std::process::Command;

use crate::support::{Finished, QUALM, project, text};

fn in_256_mib(args: &[&str]) -> Finished {
    let capped = ["-c", "ulimit -d 262144 && exec \"$0\" \"$@\"", QUALM];
    // Each thread's stack counts toward the cap, and by default there is one for each core.
    Finished::of(
        Command::new("sh")
            .args(capped)
            .args(args)
            .env("RAYON_NUM_THREADS", "2"),
    )
}

#[test]
fn an_endless_file_is_refused_by_every_reader() {
    let endless = "/dev/zero";
    in_256_mib(&["check", endless]).refused(&["limit of 4 MiB"]);
    in_256_mib(&["eval", endless]).refused(&["line 1", "limit of 65536"]);
    in_256_mib(&["why", endless]).refused(&["not a qualm recording"]);
    let agent = ["agent", "--monitor", "127.0.0.1:9", "--key-file", endless];
    in_256_mib(&agent).refused(&["limit of 16384"]);
    let status = [
        "status",
        "--url",
        "http://127.0.0.1:9",
        "--token-file",
        endless,
    ];
    in_256_mib(&status).refused(&["limit of 1 MiB"]);
}

#[test]
fn a_scenario_that_is_too_large_is_refused_before_it_is_spelt_out() {
    for name in ["vast-range", "many-nodes", "long-scenario", "much-work"] {
        let file = project(&format!("tests/scenarios/bad/{name}.toml"));
        in_256_mib(&["run", text(&file)]).refused(&["line", "limit of"]);
    }
}

#[test]
fn names_labels_windows_and_fleets_have_limits() {
    let agent = |flag, value: &str| in_256_mib(&["agent", "--monitor", "127.0.0.1:9", flag, value]);
    agent("--name", &"n".repeat(129)).refused(&["limit of 128"]);
    let labels: Vec<_> = (0..17).map(|number| format!("k{number}=v")).collect();
    agent("--label", &labels.join(",")).refused(&["limit of 16"]);
    in_256_mib(&["eval", "--detector", "phi:window=999999999"]).refused(&["1 to 100000"]);
    in_256_mib(&["demo", "--nodes", "100000"]).refused(&["1..=200"]);
}

fn check_in_256_mib(config: &str) -> Finished {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, config).unwrap();
    in_256_mib(&["check", text(file.path())])
}

fn numbered(count: usize, line: impl Fn(usize) -> String) -> String {
    (0..count).map(line).collect()
}

const GROUP: &str = "[[groups]]\nname = 'g'\n[[groups.subsets]]\nthreshold = 1\n";

#[test]
fn a_config_of_the_costliest_shapes_is_refused_by_a_limit() {
    let nodes = "duration = '1s'\nmax_nodes = 1000000\n[[nodes]]\nname = 'n{1..60000}'\n";
    let outages = "{ every = '1s', for = '1s' },".repeat(16);
    for config in [
        format!("a = [{}]", "1,".repeat(2_000_000)),
        format!("a = [{}]", "[[1]],".repeat(120_000)),
        format!("expect = [{}]", "{},".repeat(300_000)),
        numbered(6_000, |n| format!("k{n}{} = 1\n", ".a".repeat(70))),
        format!("{GROUP}members = '{}{{1..499999}}'", "n".repeat(116)),
        nodes.replace("60000", "499999"),
        format!("{nodes}outages = [{outages}]\nstalls = [{outages}]"),
        format!("{nodes}trace = '{}'", "./".repeat(2_000)),
        format!(
            "{nodes}[[expect]]\nnode = '*'\nstate = [{}]",
            "'up',".repeat(10_000)
        ),
        nodes.to_owned()
            + &numbered(300, |n| {
                GROUP.replace("'g'", &format!("'g{n}'")) + "members = '*'\n"
            }),
    ] {
        check_in_256_mib(&config).refused(&["line", "over the limit of"]);
    }
}

#[test]
fn the_config_of_a_large_fleet_is_read() {
    let listed = numbered(240_000, |n| format!("  'node-{n:06}',\n"));
    let weighed = numbered(120_000, |n| format!("node-{n} = 0.5\n"));
    let declared = numbered(30_000, |n| {
        format!("[[nodes]]\nname = 'n{n}'\nlabels = {{ rack = 'r1' }}\n")
    });
    for config in [
        format!("expected = [\n{listed}]"),
        format!("{GROUP}[groups.subsets.members]\n{weighed}"),
        format!("duration = '1s'\n{declared}"),
        "expected = 'node-{1..499999}'".to_owned(),
    ] {
        check_in_256_mib(&format!("max_nodes = 1000000\n{config}")).succeeded();
    }
}
