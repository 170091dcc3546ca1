//! What a server keeps when it is given no state folder.

use std::net::TcpListener;
use std::path::{Path, PathBuf};

use nix::sys::signal::Signal;

use super::{PATIENT, wait_for_event, warnings};
use crate::support::{Server, agent, qualm, run, state_home, text, wait_until};
use crate::terminal::pty::Pty;

const ANY_PORT: &str = "127.0.0.1:0";

fn http_address(server: &Server) -> &str {
    server.url.trim_start_matches("http://")
}

/// Kills the monitor, and starts another on its addresses.
fn restart(monitor: &mut Server, more: &[&str]) {
    monitor.process.stop(Signal::SIGKILL);
    let mut command = qualm(&["monitor", "--listen", &monitor.udp]);
    command.args(["--http", http_address(monitor)]).args(more);
    *monitor = Server::start(&mut command);
}

#[track_caller]
fn path_after(lead: &str, output: &str) -> PathBuf {
    let line = output.lines().find_map(|line| line.split_once(lead));
    let (_, path) = line.unwrap_or_else(|| panic!("no {lead:?} in {output}"));
    path.trim().into()
}

fn folder_of(server: &Server) -> PathBuf {
    path_after("keeping state in ", &server.process.stderr())
}

fn wait_for_text(file: &Path, words: &str) {
    wait_until(&format!("{words} in {}", file.display()), || {
        std::fs::read_to_string(file).is_ok_and(|found| found.contains(words))
    });
}

#[test]
fn a_dead_node_and_its_page_outlive_a_restart_unless_state_is_declined() {
    let scratch = tempfile::tempdir().unwrap();
    let [config, pages] = ["qualm.toml", "pages"].map(|name| scratch.path().join(name));
    let pager = format!("['sh', '-c', 'cat >>{}']", pages.display());
    std::fs::write(
        &config,
        format!("[alerts]\nhold_down = '0s'\ncommand = {pager}"),
    )
    .unwrap();
    let flags = [&PATIENT[..], &["--config", text(&config)]].concat();
    let mut monitor = Server::monitor(&flags);
    restart(&mut monitor, &flags);
    let folder = folder_of(&monitor);
    let name = format!("qualm/monitor-{}", monitor.udp.replace(':', "-"));
    assert_eq!(folder, state_home().join(name));
    let node = agent("db-1", &monitor, &[]);
    monitor.wait_for_lifeline("db-1");
    drop(node);
    wait_for_text(&pages, "db-1");
    wait_for_text(&folder.join("alerts.json"), "db-1");
    wait_for_text(&folder.join("roster.json"), r#""state":"down""#);
    run(&["why", &monitor.url]).succeeded();

    restart(&mut monitor, &[&flags[..], &["--no-state"]].concat());
    assert!(monitor.node("db-1").is_null());
    assert!(!monitor.process.stderr().contains("keeping state"));

    restart(&mut monitor, &flags);
    assert_eq!(monitor.node("db-1")["state"], "down");
    assert_eq!(run(&["status", "--url", &monitor.url]).code, Some(1));
    assert!(run(&["why", &monitor.url]).stdout.contains("db-1"));
    monitor.process.signal(Signal::SIGHUP);
    wait_until("the reload", || {
        monitor.process.stderr().contains("reloaded")
    });
    let _node = agent("db-1", &monitor, &[]);
    wait_for_text(&pages, r#""status":"resolved""#);
}

#[test]
fn a_hub_keeps_its_roster_in_a_folder_of_its_own() {
    let monitor = Server::monitor(&PATIENT);
    let mut hub = Server::hub(&[&monitor], &[]);
    let restart = |hub: &mut Server, from: &Server| {
        hub.process.stop(Signal::SIGTERM);
        let words = ["hub", "--http", http_address(hub), "--from", &from.url];
        *hub = Server::start(&mut qualm(&words));
    };
    restart(&mut hub, &monitor);
    let node = agent("db-1", &monitor, &[]);
    monitor.wait_for_lifeline("db-1");
    drop(node);
    wait_for_event(&hub, "down", "db-1");

    let empty = Server::monitor(&[]);
    restart(&mut hub, &empty);
    assert_eq!(hub.node("db-1")["name"], "db-1");
    assert_eq!(run(&["status", "--url", &hub.url]).code, Some(1));
    assert!(
        run(&["why", text(&folder_of(&hub))])
            .stdout
            .contains("db-1")
    );
    assert_ne!(folder_of(&monitor), folder_of(&empty));
}

#[test]
fn a_server_with_no_usable_home_runs_and_says_what_it_will_forget() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut command = qualm(&["monitor", "--listen", ANY_PORT, "--http", ANY_PORT]);
    let monitor = Server::start(command.env("XDG_STATE_HOME", file.path()));
    assert!(warnings(&monitor).contains("a restart forgets"));
    let _node = agent("db-1", &monitor, &[]);
    monitor.wait_for_state("db-1", "up");
}

/// Quits a console once it shows the words, and gives the path that it then prints.
fn path_at_exit(args: &[&str], words: &[&str]) -> PathBuf {
    let mut pty = Pty::start(qualm(args).args(["--http", ANY_PORT]), 250, 30);
    pty.wait_for(words);
    pty.send("q");
    assert_eq!(pty.wait_for_exit(), 0);
    pty.wait_until("the path", |pty| pty.text().contains("/qualm/recent/"));
    path_after(" in ", &pty.text())
}

#[test]
fn a_console_recalls_only_its_own_targets() {
    let services = [(); 2].map(|()| TcpListener::bind(ANY_PORT).unwrap());
    let [one, other] = services
        .each_ref()
        .map(|service| format!("tcp://{}", service.local_addr().unwrap()));
    let watch = |target| path_at_exit(&["watch", target, "--listen", ANY_PORT], &["1 up"]);
    let [first, second, third] = [&one, &other, &one].map(|target| watch(target.as_str()));
    assert_eq!(first, third);
    let events = run(&["export", text(&second)]).succeeded().stdout;
    assert!(events.contains(&other[6..]) && !events.contains(&one[6..]));
}

#[test]
fn the_demo_says_where_its_recording_is() {
    let recording = path_at_exit(&["demo", "--nodes", "1"], &[" up"]);
    let events = run(&["export", text(&recording)]).succeeded();
    assert!(events.stdout.contains(r#""event":"#));
}
