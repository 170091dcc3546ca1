//! The folders that `qualm init` writes for a cluster's machines.

use std::fs;
use std::path::Path;

use tempfile::tempdir;

use crate::support::{Finished, QUALM, run, text};

fn init(dir: &Path, words: &str) -> Finished {
    run(&["init", text(dir)]
        .into_iter()
        .chain(words.split(' '))
        .collect::<Vec<_>>())
}

fn listing(folder: &Path) -> String {
    let entries = fs::read_dir(folder).unwrap().flatten();
    let mut names: Vec<_> = entries
        .map(|it| it.file_name().into_string().unwrap())
        .collect();
    names.sort();
    names.join(" ")
}

#[test]
fn git_is_told_to_leave_out_every_secret_and_keeps_its_other_rules() {
    for words in ["--host mon", "--monitor mon --node db-1"] {
        let folder = tempdir().unwrap();
        let git = |words: &str| {
            let mut git = std::process::Command::new("git");
            Finished::of(git.args(words.split(' ')).current_dir(&folder)).succeeded()
        };
        git("init");
        fs::write(folder.path().join(".gitignore"), "*.pem").unwrap();
        init(folder.path(), words).succeeded();
        let offered = git("ls-files --others --exclude-standard").stdout;
        assert!(offered.contains(".toml"), "{offered}");
        let endings = [".key", ".token", ".pem"];
        assert!(!endings.iter().any(|it| offered.contains(it)), "{offered}");
    }
}

#[test]
fn each_machine_gets_only_what_it_may_have_and_hosts_can_be_added() {
    let folder = tempdir().unwrap();
    let dir = folder.path();
    init(
        dir,
        "--monitor mon-a=10.0.0.1 --monitor mon-b --hub hub --node db-{1..2}:rack=r1",
    )
    .succeeded();
    assert_eq!(
        listing(dir),
        ".gitignore db-1 db-2 hub mon-a mon-b operator"
    );
    let read = |path: &str| fs::read_to_string(dir.join(path)).unwrap();
    let served = "operator.token server.key server.pem start viewer.token";
    assert_eq!(listing(&dir.join("db-1")), "node.key start");
    assert_eq!(
        listing(&dir.join("hub")),
        format!("ca.pem hub.toml {served}")
    );
    assert_eq!(
        listing(&dir.join("mon-a")),
        format!("ca.pem cluster.key monitor.toml {served}")
    );
    assert_eq!(
        listing(&dir.join("operator")),
        "ca.pem operator.token start viewer.token"
    );
    assert_ne!(read("mon-a/server.key"), read("mon-b/server.key"));
    for config in ["hub/hub.toml", "mon-a/monitor.toml"] {
        run(&["check", text(&dir.join(config))]).succeeded();
    }

    init(dir, "--node it's:rack=$(x)").succeeded();
    let key = run(&[
        "key",
        "it's",
        "--key-file",
        text(&dir.join("mon-b/cluster.key")),
    ]);
    assert_eq!(key.stdout, read("it's/node.key"));
    let flags = r#"--name 'it'\''s' --key-file "$here"/node.key --monitor 10.0.0.1:7465 --monitor mon-b:7465 --label='rack=$(x)'"#;
    assert!(read("it's/start").contains(flags), "{}", read("it's/start"));
}

#[test]
fn a_path_that_is_given_to_start_begins_at_the_callers_folder() {
    let folder = tempdir().unwrap();
    init(&folder.path().join("prod"), "--monitor mon --node db-1").succeeded();
    fs::write(folder.path().join("own.key"), "nonsense").unwrap();
    let programs = Path::new(QUALM).parent().unwrap().display();
    let mut start = std::process::Command::new("sh");
    start.args(["prod/mon/start", "--key-file", "own.key"]);
    start.env("PATH", format!("{programs}:/usr/bin:/bin"));
    Finished::of(start.current_dir(&folder)).refused(&["own.key", "line 1"]);
}

#[test]
fn nothing_is_written_for_a_bad_name_or_over_a_cluster() {
    let folder = tempdir().unwrap();
    let dir = folder.path();
    init(dir, "--node db-1").refused(&["name the monitors"]);
    for name in ["../up", "operator", ".", "db:rack", "db-{1..2} --node db-2"] {
        init(dir, &format!("--monitor m --node {name}")).refused(&["--node"]);
    }
    assert_eq!(listing(dir), "");
    init(dir, "--monitor m --node db-1").succeeded();
    init(dir, "--monitor other").refused(&["holds a cluster already"]);
    init(dir, "--node db-{1..2}").refused(&["db-1 already exists"]);
    init(dir, "--node m --force").refused(&["a server's folder"]);
    assert_eq!(listing(dir), ".gitignore db-1 m operator");
}
