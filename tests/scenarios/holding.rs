//! Holds random clusters and scenario files to the invariants.

use std::fs;
use std::path::{Path, PathBuf};

use qualm::internals::config::{self, Config};
use rayon::prelude::*;

use super::invariants::{self, COUNT};
use super::{on_file, parse, random};
use crate::support::{project, text};

/// These built-in scenarios leave out `invariants = true`, which would only give their users a note.
const BUILT_IN: [&str; 3] = ["broken-paths", "etcd", "two-tiers"];

/// Gives how often each invariant had something to check, or else what failed.
fn hold(config: &Config) -> Result<[u64; COUNT], String> {
    let played = invariants::play(config);
    if played.failures.is_empty() {
        Ok(played.checks)
    } else {
        Err(played.failures.join("; "))
    }
}

#[test]
fn every_seed_holds_the_invariants() {
    let seeds = random::check_seeds(200, hold);
    let reached: [usize; COUNT] = std::array::from_fn(|invariant| {
        seeds.iter().filter(|checks| checks[invariant] > 0).count()
    });
    println!(
        "{} seeds held; each invariant had something to check in {reached:?} of them",
        seeds.len()
    );
    // A generator that stopped reaching an invariant would pass for ever.
    assert!(
        reached.iter().all(|&count| count >= seeds.len() / 10),
        "{reached:?}"
    );
}

/// Finds the files under the folder that set `invariants = true`.
fn files_that_ask(folder: &Path) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        // The fuzzer's corpus holds damaged copies of scenarios.
        if path.is_dir() && !path.ends_with("fuzz") {
            found.extend(files_that_ask(&path));
        } else if path
            .extension()
            .is_some_and(|extension| extension == "toml")
        {
            let table = fs::read_to_string(&path).unwrap().parse::<toml::Table>();
            if table.is_ok_and(|table| table.get("invariants") == Some(&true.into())) {
                found.push(path);
            }
        }
    }
    found
}

/// `QUALM_SCENARIO` names one file to hold instead, such as a failed seed's that is being cut down.
#[test]
fn scenario_files_hold_the_invariants() {
    let scenarios = match std::env::var_os("QUALM_SCENARIO") {
        Some(file) => vec![project("").join(file)],
        None => {
            let mut files = files_that_ask(&project("tests"));
            assert!(!files.is_empty());
            files.extend(BUILT_IN.map(PathBuf::from));
            files
        }
    };
    let failure = |path: &PathBuf| {
        let why = hold(&config::scenario(text(path)).unwrap()).err()?;
        Some(format!("{}: {why}", path.display()))
    };
    let failures: Vec<_> = scenarios.par_iter().filter_map(failure).collect();
    assert!(failures.is_empty(), "{failures:#?}");
}

/// The loss never ends, so the node is still degraded when all should have settled.
#[test]
fn a_breach_of_an_invariant_is_found() {
    let scenario = "duration = '140s'\nnodes = [{ name = 'db', loss = 0.3 }]";
    let breach = hold(&parse(scenario)).unwrap_err();
    assert!(breach.contains("invariant 5"), "{breach}");
}

#[test]
fn qualm_run_says_that_it_checked_no_invariant() {
    let scenario = "duration = '5s'\ninvariants = true\nnodes = [{ name = 'db' }]";
    let told = on_file("run", scenario, &[]).succeeded();
    assert!(
        told.stderr.contains("no invariant was checked"),
        "{told:#?}"
    );
    assert!(!told.stdout.contains("held"), "{told:#?}");
    let told = on_file("run", scenario, &["--json"]).succeeded();
    assert!(
        told.stderr.contains("no invariant was checked"),
        "{told:#?}"
    );
    assert_eq!(told.json()["held"], 0);
    assert_eq!(told.json().get("invariant_checks"), None);
}
