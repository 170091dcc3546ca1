//! `--run`: the agent as a container's entry point.

use std::io::Write;
use std::process::{Command, Stdio};

use nix::sys::signal::Signal;

use super::{PATIENT, wait_for_log};
use crate::support::{QUALM, Running, Server, agent, qualm, run, wait_until};

fn script(text: &str) -> [&str; 6] {
    ["--run", "app", "--", "sh", "-c", text]
}

#[test]
fn streams_and_the_status_pass_through_and_the_exit_outlasts_the_agent() {
    let monitor = Server::monitor(&PATIENT);
    let hub = Server::hub(&[&monitor], &[]);
    let mut command = qualm(&["agent", "--name", "h", "--monitor", &monitor.udp]);
    command.args(script("cat; echo err >&2; exit 3"));
    command.stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(b"in").unwrap();
    let output = child.wait_with_output().unwrap();
    assert_eq!(
        (output.status.code(), &output.stdout[..]),
        (Some(3), &b"in"[..])
    );
    assert!(String::from_utf8_lossy(&output.stderr).contains("err\n"));
    for server in [&monitor, &hub] {
        server.wait_for_state("h", "left");
        assert_eq!(
            server.wait_for_diagnosis("h/app", "down", "exited"),
            "exit status 3"
        );
    }
}

#[test]
fn signals_are_forwarded_and_a_stop_that_was_asked_for_is_left() {
    let monitor = Server::monitor(&PATIENT);
    let traps = "trap 'echo usr1 >&2' USR1; trap 'exit 143' TERM; echo ready >&2; while :; do sleep 0.05; done";
    let mut wrapper = agent("h", &monitor, &script(traps));
    wait_for_log(&wrapper, "ready");
    monitor.wait_for_state("h/app", "up");
    wrapper.signal(Signal::SIGUSR1);
    wait_for_log(&wrapper, "usr1");
    assert_eq!(wrapper.stop(Signal::SIGTERM).code(), Some(143));
    monitor.wait_for_state("h", "left");
    assert_eq!(monitor.node("h/app")["state"], "left");
    assert_eq!(monitor.count("down", "h/app"), 0);
}

#[test]
fn a_crash_after_a_signal_is_no_orderly_stop() {
    for (signal, end, state) in [
        (Signal::SIGQUIT, "kill -SEGV $$", "down"),
        (Signal::SIGQUIT, "exit 1", "down"),
        (Signal::SIGTERM, "kill -KILL $$", "down"),
        (Signal::SIGTERM, "exit 7", "down"),
        (Signal::SIGQUIT, "exit 0", "left"),
    ] {
        let monitor = Server::monitor(&PATIENT);
        let traps = format!(
            "ulimit -c 0; trap 'sleep 0.1; {end}' QUIT TERM; echo ready >&2; while :; do sleep 0.05; done"
        );
        let mut wrapper = agent("h", &monitor, &script(&traps));
        wait_for_log(&wrapper, "ready");
        monitor.wait_for_state("h/app", "up");
        wrapper.stop(signal);
        monitor.wait_for_state("h", "left");
        assert_eq!(
            monitor.node("h/app")["state"],
            state,
            "{signal}, then {end}"
        );
    }
}

#[test]
fn a_thread_dump_excuses_no_failed_check() {
    let (monitor, file) = (
        Server::monitor(&PATIENT),
        tempfile::NamedTempFile::new().unwrap(),
    );
    let check = format!("app=exec:test -e {}", file.path().display());
    let traps = "trap 'echo dump >&2' QUIT; echo ready >&2; while :; do sleep 0.05; done";
    let flags = [
        &["--service", &check, "--check-every", "50ms"][..],
        &script(traps),
    ]
    .concat();
    let mut wrapper = agent("h", &monitor, &flags);
    wait_for_log(&wrapper, "ready");
    monitor.wait_for_state("h/app", "up");
    wrapper.signal(Signal::SIGQUIT);
    wait_for_log(&wrapper, "dump");
    drop(file);
    monitor.wait_for_diagnosis("h/app", "down", "failing");
    wrapper.stop(Signal::SIGTERM);
}

#[test]
fn it_exits_as_a_shell_would_even_with_no_monitor() {
    let unread = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = unread.local_addr().unwrap().to_string();
    let with = |words: &[&str]| run(&[&["agent", "--monitor", &address], words].concat());
    assert_eq!(with(&script("kill -9 $$")).code, Some(137));
    with(&["--run", "app", "--", "/no/such"]).refused(&["--run", "/no/such"]);
    with(&["--run", "app"]).refused(&["COMMAND"]);
    with(&["--run", "a/b", "--", "true"]).refused(&["--run", "a/b", "cannot hold"]);
}

#[test]
#[ignore = "needs root, for a namespace of pids"]
fn as_the_first_process_it_reaps_orphans() {
    let monitor = Server::monitor(&PATIENT);
    let mut command = Command::new("unshare");
    command.args([
        "--pid",
        "--fork",
        "--mount-proc",
        "--kill-child",
        QUALM,
        "agent",
    ]);
    command.args(["--name", "h", "--monitor", &monitor.udp]);
    let orphan = "pid=$(sleep 0.1 >/dev/null & echo $!); while [ -e /proc/$pid ]; do sleep 0.05; done; exit 5";
    let mut wrapper = Running::start(command.args(script(orphan)));
    assert_eq!(wrapper.wait().code(), Some(5));
    wait_until("its end", || {
        monitor.node("h/app")["detail"] == "exit status 5"
    });
}
