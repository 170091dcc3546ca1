//! No command destroys one of its inputs, or an earlier output that it fails to replace.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use super::Recording;
use crate::support::{Finished, QUALM, Server, project, qualm, run, shielded, text, wait_until};

const SCENARIO: &str = "duration = '600s'\nnodes = [{ name = 'n-{1..9}', jitter = '9ms' }]";

fn contents(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut files = BTreeMap::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            files.extend(contents(&path));
        } else {
            files.insert(path.clone(), fs::read(path).unwrap());
        }
    }
    files
}

fn run_in(folder: &Path, words: &str) -> Finished {
    Finished::of(qualm(&[]).args(words.split(' ')).current_dir(folder))
}

#[test]
fn force_never_replaces_an_input_under_any_name() {
    let Recording { folder, log } = Recording::of(SCENARIO);
    let folder = folder.path();
    fs::create_dir_all(folder.join("state/recording")).unwrap();
    fs::copy(&log, folder.join("state/recording/0000000001.qlog")).unwrap();
    fs::copy(
        project("tests/scenarios/golden/beats.csv"),
        folder.join("beats.csv"),
    )
    .unwrap();
    let traced = "duration = '1s'\nnodes = [{ name = 'a', trace = 'beats.csv' }]";
    fs::write(folder.join("traced.toml"), traced).unwrap();
    std::os::unix::fs::symlink("scenario.toml", folder.join("link")).unwrap();
    run_in(folder, "init keys").succeeded();
    let before = contents(folder);
    let monitor = "monitor --listen 127.0.0.1:0 --http 127.0.0.1:0 --config keys/qualm.toml";
    for words in [
        "run scenario.toml --record link",
        "run traced.toml --record beats.csv",
        "export state -o state/recording/0000000001.qlog",
        "eval beats.csv --plot ./beats.csv",
        "papers beats.csv --plot beats.csv",
        "key db-1 --key-file keys/cluster.key -o keys/cluster.key",
        &format!("{monitor} --record keys/qualm.toml"),
        &format!("{monitor} --record keys/cluster.key"),
        &format!("{monitor} --record keys/server.key"),
    ] {
        run_in(folder, &format!("{words} --force")).refused(&["this command reads"]);
    }
    let mut piped = qualm(&["export", "-", "-o", &log, "--force"]);
    Finished::of(piped.stdin(fs::File::open(&log).unwrap())).refused(&["this command reads"]);
    assert!(contents(folder) == before);
}

/// The limit on a file's size, in blocks of 512 bytes, refuses writes as a full disk does.
fn with_room_for(blocks: u32, words: &str) -> std::process::Command {
    let script = format!("trap '' XFSZ; ulimit -f {blocks} && exec \"$0\" {words}");
    shielded("sh".as_ref(), &["-c", &script, QUALM])
}

#[test]
fn a_full_disk_leaves_every_earlier_output_whole() {
    let recording = Recording::of(SCENARIO);
    let folder = recording.folder.path();
    let commands = [
        "export run.qlog -o report.html",
        "eval run.qlog --node n-1 --detector timeout --plot curves.svg",
        "run scenario.toml --record again.qlog",
        "man pages",
        "init keys",
        "init cluster --monitor m --node db-1",
    ];
    for words in commands {
        run_in(folder, words).succeeded();
    }
    let before = contents(folder);
    for words in commands {
        let mut command = with_room_for(1, &format!("{words} --force"));
        Finished::of(command.current_dir(folder)).refused(&["too large"]);
    }
    let words = "monitor --listen 127.0.0.1:0 --http 127.0.0.1:0 --record run.qlog --force";
    let mut monitor = Server::start(with_room_for(0, words).current_dir(folder));
    wait_until("a warning", || {
        monitor.process.stderr().contains("cannot record")
    });
    monitor.process.stop(nix::sys::signal::Signal::SIGTERM);
    assert!(contents(folder) == before);
}

#[test]
fn junit_replaces_only_an_earlier_report() {
    let monitor = Server::monitor(&[]);
    let folder = tempfile::tempdir().unwrap();
    let [day, report] = ["day.toml", "day.xml"].map(|name| folder.path().join(name));
    let scenario = "duration = '10ms'\nexpect = [{ blind = false }]";
    fs::write(&day, scenario).unwrap();
    let play = |junit: &Path| {
        run(&[
            "run",
            text(&day),
            "--url",
            &monitor.url,
            "--force",
            "--junit",
            text(junit),
        ])
    };
    play(&day).refused(&["day.toml", "not a JUnit report"]);
    assert_eq!(fs::read_to_string(&day).unwrap(), scenario);
    fs::write(
        &report,
        "<?xml version=\"1.0\"?>\n<project><testsuite/></project>",
    )
    .unwrap();
    play(&report).refused(&["not a JUnit report"]);
    for earlier in ["", "<!-- by another tool -->\n<testsuite name='old'/>"] {
        fs::write(&report, earlier).unwrap();
        play(&report).succeeded();
        assert!(fs::read_to_string(&report).unwrap().contains("tests=\"1\""));
    }
    play(&report).succeeded();
}
