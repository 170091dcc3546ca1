//! `qualm run` and `qualm check`, as users call them, and the simulator's invariants.

mod all_clear;
mod cluster;
mod config;
mod gray;
mod holding;
mod invariants;
mod mesh;
pub mod random;
mod running;

use std::fs;
use std::path::{Path, PathBuf};

use qualm::internals::config::Config;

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

/// Reads a scenario that must be valid, for a test that plays it in this process.
pub fn parse(scenario: &str) -> Config {
    qualm::internals::config::parse(scenario, "scenario", Path::new("")).unwrap()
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
