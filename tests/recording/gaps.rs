//! Time that a recording lacks is named, and never passes for a quiet time.

use std::fs;

use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::{Recording, incidents};
use crate::cluster::tools::{PATIENT, agent_of};
use crate::support::{QUALM, Server, run, shielded, text, wait_until};
use crate::terminal::pty::Pty;

const QUIET: &str = "duration = '100s'\nnodes = [{ name = 'a' }]";

#[track_caller]
fn assert_missing(log: &str, window: &[&str], words: &str) {
    let told = run(&[&["why", log], window].concat());
    assert_eq!(told.code, Some(1), "{told:#?}");
    assert!(
        told.stdout.contains(words) && !told.stdout.contains("No node was"),
        "{told:#?}"
    );
    let told = run(&[&["why", log, "--json"], window].concat());
    assert_eq!(told.code, Some(1));
    assert!(told.json()["missing"][0].is_object() && told.json()["warnings"][0].is_string());
}

fn wait_for_warning(monitor: &Server, words: &str) {
    wait_until("a warning", || monitor.process.stderr().contains(words));
}

#[test]
fn a_disk_that_refuses_the_end_gives_no_all_clear() {
    let folder = TempDir::new().unwrap();
    let state = text(folder.path());
    // The limit on a file's size refuses writes as a full disk does, and needs no privilege.
    let mut command = shielded(
        "sh".as_ref(),
        &[
            "-c",
            "trap '' XFSZ; ulimit -f 3 && exec \"$0\" \"$@\"",
            QUALM,
        ],
    );
    command.args([
        "monitor",
        "--listen",
        "127.0.0.1:0",
        "--http",
        "127.0.0.1:0",
        "--state-dir",
        state,
    ]);
    let monitor = Server::start(command.args(["--detector", "timeout:after=30s"]));
    let _agent = agent_of("a", &[&monitor]);
    wait_for_warning(&monitor, "cannot record");
    assert_missing(state, &[], "is missing");
}

#[test]
fn a_killed_monitors_recording_lacks_its_end_in_every_reader() {
    let folder = TempDir::new().unwrap();
    let state = text(folder.path());
    let mut monitor = Server::monitor(&["--state-dir", state]);
    wait_until("an all-clear", || {
        run(&["why", state]).stdout == "No node was suspected.\n"
    });
    monitor.process.stop(Signal::SIGKILL);
    assert_missing(state, &[], "what happened after");
    assert!(
        run(&["export", state])
            .succeeded()
            .stderr
            .contains("what happened after")
    );
    Pty::start(&crate::support::qualm(&["replay", state]), 200, 30)
        .wait_for(&["what happened after"]);
    let copy = folder.path().join("copy.qlog");
    run(&["export", state, "-o", text(&copy)]).succeeded();
    assert_missing(text(&copy), &[], "what happened after");
}

#[test]
fn a_removed_state_folder_is_made_again_and_says_what_it_lacks() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("state");
    let state = text(&path);
    let mut monitor = Server::monitor(&[&["--state-dir", state][..], &PATIENT].concat());
    let _hub = Server::hub(&[&monitor], &["--state-dir", state]);
    let mut agent = agent_of("a", &[&monitor]);
    let are_saved = || {
        let holds_it =
            |file| fs::read_to_string(path.join(file)).is_ok_and(|text| text.contains("\"a\""));
        holds_it("roster.json") && holds_it("hub-roster.json")
    };
    wait_until("the rosters", are_saved);
    wait_until("the folder to go", || fs::remove_dir_all(&path).is_ok());
    wait_for_warning(&monitor, "has been removed");
    wait_until("the rosters again", are_saved);
    wait_until("the warnings to clear", || {
        monitor.status()["monitor"]["warnings"][0].is_null()
    });
    assert_missing(state, &["--down"], "what happened before");
    let rival = [
        "monitor",
        "--listen",
        "127.0.0.1:0",
        "--http",
        "127.0.0.1:0",
        "--state-dir",
        state,
    ];
    run(&rival).refused(&["another monitor"]);

    agent.stop(Signal::SIGKILL);
    monitor.wait_for_state("a", "down");
    monitor.process.stop(Signal::SIGTERM);
    assert_eq!(incidents(state, &["--down"]).len(), 1);
}

#[test]
fn a_run_that_wrote_nothing_is_missed() {
    let recording = Recording::of(QUIET);
    let folder = text(recording.folder.path());
    fs::write(recording.folder.path().join("second.qlog"), "").unwrap();
    assert_missing(folder, &[], "after 2026-01-01T00:01:40.000Z");
    run(&["why", folder, "--until", "90s"]).succeeded();
    fs::remove_file(&recording.log).unwrap();
    assert_missing(folder, &[], "nothing can be read");
}

#[test]
fn only_the_time_that_was_asked_for_counts() {
    let Recording { folder, log } = Recording::of(QUIET);
    assert_missing(&log, &["--since", "1h"], "what happened after");
    assert_missing(
        &log,
        &["--until", "2025-01-01T00:00:00Z"],
        "what happened before",
    );
    let excerpt = folder.path().join("excerpt.qlog");
    let (excerpt, part) = (text(&excerpt), ["--since", "40s", "--until", "50s"]);
    run(&[&["export", &log, "-o", excerpt], &part[..]].concat()).succeeded();
    assert_missing(excerpt, &["--since", "10s"], "what happened before");
    for (log, window) in [
        (&*log, &["--until", "1h"][..]),
        (excerpt, &part),
        (excerpt, &[]),
    ] {
        let told = run(&[&["why", log], window].concat()).succeeded();
        assert_eq!(
            (&*told.stdout, &*told.stderr),
            ("No node was suspected.\n", "")
        );
    }
}
