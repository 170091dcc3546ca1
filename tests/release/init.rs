//! The keys and folders that a release's `qualm init` wrote still run a cluster.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use tempfile::TempDir;

use super::{private_copy, read, releases, releases_with};
use crate::cluster::tools::{PATIENT, wait_for_event};
use crate::support::{Finished, QUALM, Running, Server, agent, run, shielded, text};

const ANY_PORT: &str = "127.0.0.1:0";

/// Stands in for `qualm-agent`, and sends the beats to the test's monitor in place of the stored address.
const AGENT: &str = r#"#!/bin/sh
for word; do
  shift
  case $word in *:7465) word=$MONITOR ;; esac
  set -- "$@" "$word"
done
exec qualm agent "$@"
"#;

/// Checks that the server speaks TLS, and tells the tokens in `folder` apart.
fn assert_tokens_work(server: &Server, folder: &Path) {
    assert!(server.url.starts_with("https://"));
    // The certificate is not verified, because the test must outlive its dates.
    let client = reqwest::blocking::Client::builder().no_proxy();
    let client = client.danger_accept_invalid_certs(true).build().unwrap();
    let post = |token: &str| {
        let request = client.post(format!("{}/v1/commands", server.url));
        let request = request.bearer_auth(token.trim()).body("{");
        request.send().unwrap().status().as_u16()
    };
    // Only an operator gets as far as being told that the body is malformed.
    assert_eq!(post(&read(&folder.join("operator.token"))), 400);
    assert_eq!(post(&read(&folder.join("viewer.token"))), 403);
    assert_eq!(post("the-token-of-a-stranger"), 401);
}

#[test]
fn a_cluster_key_derives_the_same_node_key() {
    for release in releases() {
        let keys = private_copy(&release.join("test-only-keys"));
        let cluster = keys.path().join("cluster.key");
        let derived = run(&["key", "db-1", "--key-file", text(&cluster)]).succeeded();
        assert_eq!(derived.stdout, read(&keys.path().join("db-1.key")));
    }
}

#[test]
fn the_folder_that_init_wrote_still_runs_a_cluster() {
    for release in releases() {
        let keys = private_copy(&release.join("test-only-keys"));
        let file = |name: &str| text(&keys.path().join(name)).to_owned();
        let config = ["--config", &file("qualm.toml")];
        assert_eq!(run(&["check", config[1]]).succeeded().stderr, "");
        let monitor = Server::monitor(&[config, PATIENT].concat());
        let _agent = agent("db-1", &monitor, &["--key-file", &file("db-1.key")]);
        wait_for_event(&monitor, "the agent", |e| e["event"] == "up");
        let hub = Server::hub(&[&monitor], &config);
        assert_tokens_work(&monitor, keys.path());
        assert_tokens_work(&hub, keys.path());
    }
}

#[test]
fn the_folder_of_each_machine_still_starts_it_and_hosts_can_be_added() {
    let programs = TempDir::new().unwrap();
    symlink(QUALM, programs.path().join("qualm")).unwrap();
    let stand_in = programs.path().join("qualm-agent");
    fs::write(&stand_in, AGENT).unwrap();
    fs::set_permissions(&stand_in, fs::Permissions::from_mode(0o700)).unwrap();
    let path = format!("{}:/usr/bin:/bin", text(programs.path()));

    for release in releases_with("test-only-machines") {
        let machines = private_copy(&release.join("test-only-machines"));
        let folder = |machine: &str| machines.path().join(machine);
        let start = |machine: &str, flags: &[&str]| {
            let mut command = shielded(Path::new("sh"), &[text(&folder(machine).join("start"))]);
            command.env("PATH", &path).args(flags);
            command
        };
        run(&["init", text(machines.path()), "--node", "new-1"]).succeeded();

        let flags = ["--listen", ANY_PORT, "--http", ANY_PORT];
        let monitor = Server::start(start("mon-a", &flags).args(PATIENT));
        let flags = ["--http", ANY_PORT, "--from", &monitor.url];
        let hub = Server::start(&mut start("hub-1", &flags));
        assert_tokens_work(&monitor, &folder("operator"));
        assert_tokens_work(&hub, &folder("operator"));
        Finished::of(&mut start("operator", &["--version"])).succeeded();

        for host in ["db-1", "web-1", "new-1"] {
            let mut agent = start(host, &["--mesh-listen", ANY_PORT]);
            let _agent = Running::start(agent.env("MONITOR", &monitor.udp));
            wait_for_event(&monitor, host, |event| {
                event["event"] == "up" && event["node"] == host
            });
        }
    }
}
