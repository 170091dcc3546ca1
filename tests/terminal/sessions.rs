//! Whole sessions, driven by keys and read off the screen.

use tempfile::tempdir;

use super::*;
use crate::support::{Running, run, text};

#[test]
fn a_game_day_in_the_demo() {
    let folder = tempdir().unwrap();
    let (mut pty, mut agents) = demo(folder.path());
    pty.send("/db-1\r");
    pty.wait_for(&["▶ db-1"]);
    pty.send("c");
    pty.wait_for(&["▶ db-1", "down"]);
    pty.wait_for(&["db untrusted"]);
    assert_eq!(agents.iter().filter(|&&pid| is_running(pid)).count(), 11);

    pty.send("r");
    pty.wait_for(&["▶ db-1", "● up"]);
    pty.wait_for(&["3 groups trusted"]);
    agents.extend(children(pty.id()));

    pty.send("e");
    pty.wait_for(&["exported"]);
    let mut files = fs::read_dir(folder.path())
        .unwrap()
        .flatten()
        .map(|entry| entry.path());
    let events = files.find(|path| text(path).ends_with(".jsonl")).unwrap();
    let name = text(events.file_name().unwrap().as_ref());
    pty.wait_until("the path", |pty| {
        pty.text().replace('\n', "").contains(name)
    });
    let events = fs::read_to_string(&events).unwrap();
    assert!(
        events.contains(r#""event":"down","node":"db-1""#),
        "{events}"
    );

    pty.send("E");
    pty.wait_for(&["qualm run ", ".toml"]);
    let again = run(&["run", &after(&pty, "qualm run "), "--json"])
        .succeeded()
        .json();
    let mut events = again["events"].as_array().unwrap().iter();
    assert!(events.any(|event| event["event"] == "untrusted" && event["group"] == "db"));

    pty.send("q");
    assert_eq!(pty.wait_for_exit(), 0);
    wait_for_all_to_end(&agents);
}

#[test]
fn each_fault_in_the_demo_shows_its_own_diagnosis() {
    let folder = tempdir().unwrap();
    let (mut pty, _) = demo(folder.path());
    for (node, key, diagnosis) in [
        ("web-1", "c", "exited"),
        ("worker-2", "p", "stalled"),
        ("web-3", "x", "unreachable"),
        ("db-1/svc", "c", "exited"),
        ("db-2/svc", "p", "stalled"),
    ] {
        let row = format!("▶ {}{node}", if node.contains('/') { "└ " } else { "" });
        pty.send(&format!("/\x15{node}\r"));
        pty.wait_for(&[&row, "● up"]);
        pty.send(key);
        pty.wait_for(&[&row, "✗ down", diagnosis]);
        pty.send("r");
        pty.wait_for(&[&row, "● up"]);
    }
}

#[test]
fn a_real_cluster_asks_first_ignores_pastes_and_scrolls_back() {
    let folder = tempdir().unwrap();
    let mut pty = watch(folder.path(), &[]);
    let monitor = after(&pty, "--monitor ");
    let agent = [
        "agent",
        "--name",
        "数据 1",
        "--monitor",
        &monitor,
        "--allow-faults",
    ];
    let _agent = Running::start(&mut qualm(&agent));
    pty.wait_for(&["▶ 数据 1", "● up"]);

    pty.send("\x1b[200~cy\x1b[201~");
    pty.wait_for(&["pasted text was ignored"]);
    pty.send("py, quick");
    pty.wait_for(&["taken for a paste"]);
    pty.send("x");
    pty.wait_for(&["数据 1: partition for 1m?"]);
    assert!(!pty.text().contains("fault:"));
    pty.send("y");
    pty.wait_for(&["▶ 数据 1", "down"]);
    pty.send("X");
    pty.wait_for(&["▶ 数据 1", "● up"]);

    pty.send("N");
    pty.wait_for(&["PAST"]);
    pty.wait_for(&["paused"]);
    pty.send("L");
    pty.wait_until("the present", |pty| !pty.text().contains("PAST"));
    pty.wait_for(&["▶ 数据 1", "● up"]);
}

#[test]
fn a_replay_jumps_to_the_incident_and_says_why() {
    let folder = tempdir().unwrap();
    let (scenario, log) = (
        folder.path().join("stall.toml"),
        folder.path().join("stall.qlog"),
    );
    let stall = r#"
        duration = "5m"
        nodes = [{ name = "db-1" }]
        faults = [{ at = "4m", node = "db-1", kind = "pause", for = "3s" }]
    "#;
    fs::write(&scenario, stall).unwrap();
    run(&["run", text(&scenario), "--record", text(&log)]).succeeded();
    let mut pty = console(folder.path(), &["replay", text(&log)]);
    pty.wait_for(&["playing", "/ 5:00"]);
    pty.send("n");
    pty.wait_for(&["paused", "4:00 / 5:00"]);
    pty.wait_for(&["▶ db-1", "down"]);
    pty.send("]6");
    pty.wait_for(&["db-1", "host-stall"]);
}

#[test]
fn no_color_and_a_plain_locale_give_plain_ascii() {
    let mut command = qualm(&["run", "impact-table-2", "--watch"]);
    let pty = Pty::start(command.env("NO_COLOR", "1").env("LC_ALL", "C"), 80, 24);
    pty.wait_for(&["o up"]);
    let screen = pty.screen();
    assert!(screen.contents().is_ascii());
    let mut cells = (0..24 * 80).filter_map(|i| screen.cell(i / 80, i % 80));
    assert!(cells.all(|cell| cell.fgcolor() == vt100::Color::Default));
}
