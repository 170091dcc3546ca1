//! Holds today's code to what was released.
//! docs/development/compatibility.md says how the files here were made.

mod api;
mod commands;
mod faults;
mod lists;
mod live;
mod mixed;
mod recordings;
mod stored;

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::support::project;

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
