//! Holds today's code to what was released.
//! docs/development/compatibility.md says how the files here were made.

mod api;
mod commands;
mod compare;
mod init;
mod lists;
mod live;
mod restarts;
mod stored;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use serde_json::Value;
use tempfile::TempDir;

use crate::support::{project, run, text};

#[track_caller]
fn read(path: &Path) -> String {
    fs::read_to_string(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

#[track_caller]
fn json_lines(text: &str) -> Vec<Value> {
    let parse = |line| serde_json::from_str(line).unwrap_or_else(|e| panic!("{e} in {line}"));
    text.lines().map(parse).collect()
}

/// What a folder holds, in order. An empty one is refused, since a loop over it would check nothing.
#[track_caller]
fn entries(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap();
    let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    assert!(!paths.is_empty(), "{} is empty", folder.display());
    paths.sort();
    paths
}

/// The folder of stored files of each release.
fn releases() -> Vec<PathBuf> {
    entries(&project("tests/release/stored"))
}

/// The folders of the releases that stored this file. The first release had fewer kinds of file.
fn releases_with(file: &str) -> Vec<PathBuf> {
    let mut found = releases();
    found.retain(|release| release.join(file).exists());
    assert!(!found.is_empty(), "no release stored {file}");
    found
}

fn output(release: &Path, name: &str) -> String {
    read(&release.join("output").join(name))
}

fn json_output(release: &Path, name: &str) -> Value {
    serde_json::from_str(&output(release, name)).unwrap()
}

/// A reader skips what it cannot decode and says so on standard error, which must thus be empty.
#[track_caller]
fn read_whole(command: &str, log: &Path, flags: &[&str]) -> String {
    let finished = run(&[&[command, text(log)], flags].concat()).succeeded();
    assert_eq!(finished.stderr, "");
    finished.stdout
}

fn events(log: &Path, more: &[&str]) -> Vec<Value> {
    let flags = [&["--format", "jsonl"], more].concat();
    json_lines(&read_whole("export", log, &flags))
}

/// Servers write to their folders, and Git does not keep the private modes that the files had.
fn private_copy(folder: &Path) -> TempDir {
    fn copy(from: &Path, to: &Path) {
        for path in entries(from) {
            let target = to.join(path.file_name().unwrap());
            let mode = if path.is_dir() {
                fs::create_dir(&target).unwrap();
                copy(&path, &target);
                0o700
            } else {
                fs::copy(&path, &target).unwrap();
                fs::metadata(&path).unwrap().permissions().mode() & 0o700
            };
            fs::set_permissions(&target, fs::Permissions::from_mode(mode)).unwrap();
        }
    }
    let target = TempDir::new().unwrap();
    copy(folder, target.path());
    target
}
