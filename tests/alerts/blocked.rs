//! Nothing downstream may stop detection, and what it costs is shown.

use std::net::TcpListener;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::webhook::Webhook;
use super::{Setup, fail, warns};
use crate::support::{QUALM, Server, qualm, text, wait_for, wait_until};

fn has_shed(server: &Server, what: &str) -> bool {
    server.status()["monitor"]["shed"][what].as_u64() > Some(0)
}

/// A monitor whose standard output is this file.
fn printing_to(file: &str) -> Server {
    let mut shell = Command::new("sh");
    for (name, value) in qualm(&[]).get_envs() {
        match value {
            Some(value) => shell.env(name, value),
            None => shell.env_remove(name),
        };
    }
    let script = r#"exec "$0" monitor --listen 127.0.0.1:0 --http 127.0.0.1:0 1<>"$1""#;
    Server::start(shell.args(["-c", script, QUALM, file]))
}

#[test]
fn a_webhook_that_hangs_delays_no_other_and_its_loss_is_counted() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let hook = Webhook::start(0);
    let setup = Setup::alerting(&format!(
        "webhook = ['http://{}/secret', '{}']\ntimeout = '2s'\nretries = 0",
        silent.local_addr().unwrap(),
        hook.url
    ));
    let mut monitor = setup.monitor();
    fail("db-1", &monitor);
    hook.wait_for("db-1", "QualmNodeDown", "firing");
    wait_until("the loss to be counted", || has_shed(&monitor, "alerts"));
    assert!(warns(&monitor, "it took over 2s") && !warns(&monitor, "secret"));
    assert!(monitor.process.stop(Signal::SIGTERM).success());
}

#[test]
fn a_command_that_hangs_is_ended() {
    let setup = Setup::alerting("");
    let pid_file = setup.file("pid");
    setup.rewrite(&format!(
        "command = ['sh', '-c', 'echo $$ >\"$0\"; exec sleep 600', {pid_file:?}]\n\
         timeout = '1s'\nretries = 0"
    ));
    let monitor = setup.monitor();
    fail("db-1", &monitor);
    let pid = wait_for("the command to start", || {
        std::fs::read_to_string(&pid_file).ok()?.trim().parse().ok()
    });
    wait_until("it to be gone", || kill(Pid::from_raw(pid), None).is_err());
    wait_until("the loss to be counted", || has_shed(&monitor, "alerts"));
}

#[test]
fn detection_goes_on_while_standard_output_is_a_blocked_pipe() {
    let setup = Setup::alerting("");
    let pipe = setup.file("pipe");
    nix::unistd::mkfifo(&pipe, nix::sys::stat::Mode::S_IRWXU).unwrap();
    let mut monitor = printing_to(text(&pipe));
    // Their events are more than a pipe holds.
    let mut swarm = qualm(&["swarm", "--nodes", "1000", "--interval", "1s"]);
    let _swarm = crate::support::Running::start(swarm.args(["--monitor", &monitor.udp]));
    wait_until("the warning", || warns(&monitor, "output is blocked"));

    fail("db-1", &monitor);
    monitor.wait_for_state("db-1", "down");
    assert!(monitor.process.stop(Signal::SIGTERM).success());
}

#[test]
fn detection_goes_on_while_the_disk_is_full() {
    let printing = printing_to("/dev/full");
    let recording = Server::monitor(&["--record", "/dev/full"]);
    for monitor in [printing, recording] {
        fail("db-1", &monitor);
        monitor.wait_for_state("db-1", "down");
        wait_until("the loss to be counted", || {
            let shed = monitor.status()["monitor"]["shed"].clone();
            shed.as_object().is_some_and(|kinds| !kinds.is_empty())
        });
    }
}
