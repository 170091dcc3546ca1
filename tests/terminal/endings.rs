//! However the console ends or is interrupted, the terminal is left fit for a shell.

use std::process::Command;

use nix::sys::signal::Signal;
use tempfile::tempdir;

use super::*;
use crate::support::{Finished, run, text};

#[test]
fn quit_ctrl_c_and_signals_restore_the_terminal_and_close_the_log() {
    let endings: [fn(&mut Pty); 4] = [
        |pty| pty.send("q"),
        |pty| pty.send("\x03"),
        |pty| pty.signal(Signal::SIGTERM),
        |pty| pty.signal(Signal::SIGINT),
    ];
    for end in endings {
        let folder = tempdir().unwrap();
        let log = folder.path().join("session.qlog");
        let mut pty = watch(folder.path(), &["--record", text(&log)]);
        assert!(!pty.is_restored());
        end(&mut pty);
        assert_eq!(pty.wait_for_exit(), 0);
        pty.wait_until("a restored terminal", Pty::is_restored);
        let export = run(&["export", text(&log), "--format", "jsonl"]).succeeded();
        assert_eq!(export.stderr, "");
    }
}

#[test]
fn sigterm_ends_a_console_whose_terminal_is_blocked_and_closes_the_log() {
    let folder = tempdir().unwrap();
    let log = folder.path().join("session.qlog");
    // The log's lines wait for the terminal too.
    let mut command = qualm(&["watch", "--listen", ANY_PORT, "--http", ANY_PORT]);
    command
        .args(["--record", text(&log)])
        .env("QUALM_LOG", "debug");
    let mut pty = Pty::start(&command, 80, 24);
    pty.wait_for(&["qualm-agent --monitor"]);
    pty.block();
    pty.signal(Signal::SIGTERM);
    assert_eq!(pty.wait_for_exit(), 0);
    // Read as a stream, a recording that was left open is said to lack its end.
    let mut why = qualm(&["why", "-"]);
    let why = Finished::of(why.stdin(fs::File::open(log).unwrap()));
    assert_eq!(why.succeeded().stderr, "");
}

#[test]
fn ctrl_z_gives_the_terminal_back_until_fg() {
    let folder = tempdir().unwrap();
    let mut pty = watch(folder.path(), &[]);
    pty.send("\x1a");
    let is_stopped = |pty: &Pty| stat(pty.id()).is_some_and(|(state, _)| state == 'T');
    pty.wait_until("a stop", |pty| is_stopped(pty) && pty.is_restored());
    pty.signal(Signal::SIGCONT);
    pty.wait_for(&["qualm-agent --monitor"]);
    pty.send("q");
    assert_eq!(pty.wait_for_exit(), 0);
    pty.wait_until("a restored terminal", Pty::is_restored);
}

/// It runs itself again in a pseudo-terminal, and that copy panics.
#[test]
fn a_panic_restores_the_terminal_and_stays_readable() {
    const IS_COPY: &str = "PANIC_ON_SCREEN";
    if std::env::var_os(IS_COPY).is_some() {
        let _screen = ::qualm::internals::tui::Screen::open(true).unwrap();
        panic!("on purpose");
    }
    let mut copy = Command::new(std::env::current_exe().unwrap());
    copy.args(["a_panic_restores_the_terminal", "--nocapture"]);
    let mut pty = Pty::start(copy.env(IS_COPY, "1").env("RUST_BACKTRACE", "0"), 120, 50);
    assert_ne!(pty.wait_for_exit(), 0);
    pty.wait_for(&["test result"]);
    assert!(pty.is_restored() && pty.text().contains("on purpose"));
}

#[test]
fn kill_9_of_the_demo_leaves_no_agent_behind() {
    let folder = tempdir().unwrap();
    let (mut pty, agents) = demo(folder.path());
    pty.signal(Signal::SIGKILL);
    pty.wait_for_exit();
    wait_for_all_to_end(&agents);
}

#[test]
fn a_dropped_connection_ends_the_demo_and_its_agents() {
    let folder = tempdir().unwrap();
    let (mut pty, agents) = demo(folder.path());
    pty.hang_up();
    assert_eq!(pty.wait_for_exit(), 0);
    wait_for_all_to_end(&agents);
}

#[test]
fn sighup_with_the_terminal_still_there_reloads_the_config() {
    let folder = tempdir().unwrap();
    let config = folder.path().join("qualm.toml");
    fs::write(&config, "").unwrap();
    let pty = watch(folder.path(), &["--config", text(&config)]);
    fs::write(&config, "expected = [\"newcomer\"]").unwrap();
    pty.signal(Signal::SIGHUP);
    pty.wait_for(&["newcomer", "unseen"]);
}

#[test]
fn it_survives_the_smallest_window_and_grows_back() {
    let folder = tempdir().unwrap();
    let pty = watch(folder.path(), &[]);
    pty.shrink(1, 1);
    pty.wait_until("a tiny screen", |pty| {
        pty.text().trim().chars().count() <= 1
    });
    pty.shrink(80, 24);
    pty.wait_for(&["q quit"]);
}

#[test]
fn without_a_terminal_it_points_to_the_monitor() {
    run(&["watch", "--listen", ANY_PORT, "--http", ANY_PORT]).refused(&["qualm monitor"]);
    run(&["demo"]).refused(&["qualm monitor"]);
}

#[test]
fn the_first_key_after_a_resize_is_not_lost() {
    let folder = tempdir().unwrap();
    let mut pty = watch(folder.path(), &[]);
    for (columns, key, words) in [
        (79, "4", "No groups"),
        (78, "6", "Incidents"),
        (80, "5", "Scoreboard"),
    ] {
        pty.shrink(columns, 24);
        pty.send(key);
        pty.wait_for(&[words]);
    }
}
