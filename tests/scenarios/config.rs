use std::fs;

use super::{example, on_file, toml_files};
use crate::support::{project, run, text};

/// Each file's first line is `# line N: words of the error`.
#[test]
fn each_bad_file_is_refused_with_its_line_and_cause() {
    let mut wrong = Vec::new();
    for path in toml_files("tests/scenarios/bad") {
        let content = fs::read_to_string(&path).unwrap();
        let (line, cause) = content.lines().next().unwrap().split_once(": ").unwrap();
        let place = format!("{}, {},", text(&path), &line[2..]);
        let result = run(&["check", text(&path)]);
        let message = result.stderr.lines().next().unwrap_or_default();
        let told = message
            .split_once(&place)
            .is_some_and(|(_, why)| why.contains(cause));
        if result.code != Some(2) || !told || result.stderr.contains('\x1b') {
            wrong.push((place, result));
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[test]
fn version_1_is_still_read() {
    let path = project("tests/scenarios/golden/version-1.toml");
    let report = run(&["run", text(&path), "--json"]).succeeded().json();
    assert_eq!(report["held"], 17);
    let checked = run(&["check", text(&path)]).succeeded();
    assert!(checked.stderr.contains("golden/cluster.key does not exist"));
    assert!(checked.stderr.contains("spare-01"));
    assert_eq!(run(&["check", "etcd"]).succeeded().stderr, "");
}

#[test]
fn files_from_other_editors_read_the_same() {
    let plain = example().replace("60s", "13s");
    let windows = format!("\u{feff}{}", plain.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let played = |bytes: &[u8]| on_file("run", bytes, &["--json"]).succeeded().stdout;
    let wanted = played(plain.as_bytes());
    assert!(played(windows.as_bytes()) == wanted);
    assert!(played(&utf16) == wanted);
    on_file("check", b"seed = 1\n# caf\xe9", &[]).refused(&["line 2", "UTF-8"]);
}

#[test]
fn vast_files_are_refused() {
    on_file("check", "#".repeat(5 << 20), &[]).refused(&["4 MiB"]);
    let deep = format!("seed = {}", "[".repeat(100_000));
    on_file("check", deep, &[]).refused(&["line 1", "limit"]);
}

#[test]
fn a_config_is_valid_but_cannot_be_run() {
    let config = "[[groups]]\nname = 'db'\nsubsets = [{ threshold = 9, members = 'db-*' }]";
    let checked = on_file("check", config, &[]).succeeded();
    assert!(checked.stdout.contains("a valid config"));
    on_file("run", config, &[]).refused(&["duration"]);
    assert!(
        on_file("check", "", &[])
            .succeeded()
            .stderr
            .contains("it is empty")
    );
    run(&["check", "absent.toml"]).refused(&["cannot read absent.toml"]);
    run(&["run", "lost-rak"]).refused(&["lost-rack"]);
}

const GAME_DAY: &str = "
duration = '20s'
faults = [{ at = '1s', node = 'db-1/etcd', kind = 'pause', for = '5s', real = true }]
expect = [
    { node = 'service=etcd', state = 'up', within = '5s' },
    { group = 'etcd', trusted = true },
    { detector = 'timeout:after=9s', mistakes = 0 },
]
";

#[test]
fn a_game_day_is_checked_without_its_cluster() {
    let with_hosts = format!("nodes = [{{ name = 'db-{{1..3}}' }}]{GAME_DAY}");
    let own_group = "groups = [{ name = 'g', subsets = [{ threshold = 2, members = 'db-*' }] }]";
    for day in [GAME_DAY, &with_hosts, &format!("{own_group}{GAME_DAY}")] {
        let checked = on_file("check", day, &[]).succeeded();
        assert!(checked.stdout.contains("a valid game day of 20s: 1 fault"));
        on_file("run", day, &[]).refused(&["line"]);
    }
    let check = |day: &str, from, to| on_file("check", day.replace(from, to), &[]);
    check(GAME_DAY, "pause", "paws").refused(&["line 3", "unknown kind"]);
    check(GAME_DAY, "'1s'", "'21s'").refused(&["line 3", "duration"]);
    check(GAME_DAY, "timeout:", "timeuot:").refused(&["line 7"]);
    check(GAME_DAY, "state = 'up'", "pure_beats = 1").refused(&["simulation", "[[nodes]]"]);
    check(&with_hosts, "db-1/", "db-4/").refused(&["no node matches db-4/etcd"]);
}

#[test]
fn the_ca_file_of_a_target_is_looked_for_beside_the_config() {
    let config = "targets = [{ address = 'https://web-{1..2}/', ca_file = 'absent-ca.pem' }]";
    let warnings = on_file("check", config, &[]).succeeded().stderr;
    let path = std::env::temp_dir().join("absent-ca.pem");
    assert_eq!(warnings.matches(text(&path)).count(), 1, "{warnings}");
}
