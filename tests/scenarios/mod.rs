//! `qualm run` and `qualm check`, as users call them.

mod all_clear;
mod cluster;
mod config;
mod gray;
mod mesh;
mod random;
mod running;

use std::fs;
use std::path::PathBuf;

use crate::support::{Finished, project, run, text};

fn example() -> String {
    fs::read_to_string(project("tests/scenarios/golden/example.toml")).unwrap()
}

fn toml_files(folder: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(project(folder)).unwrap();
    let mut paths: Vec<_> = paths.map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| path.extension().is_some_and(|ext| ext == "toml"));
    assert!(!paths.is_empty());
    paths
}

/// Runs `qualm COMMAND FILE FLAGS` on a file that holds `content`.
fn on_file(command: &str, content: impl AsRef<[u8]>, flags: &[&str]) -> Finished {
    let file = tempfile::NamedTempFile::with_suffix(".toml").unwrap();
    fs::write(&file, content).unwrap();
    run(&[&[command, text(file.path())], flags].concat())
}

/// Gives the report of a scenario that must be valid.
fn play(scenario: &str, seed: usize) -> serde_json::Value {
    let finished = on_file("run", scenario, &["--json", "--seed", &seed.to_string()]);
    assert!(finished.code != Some(2), "{}", finished.stderr);
    finished.json()
}
