//! The lists in `interface/`, each line of which names something that was released.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::Value;

use super::read;
use crate::support::{PATIENCE, project, qualm, shielded};

pub type Lines = BTreeSet<String>;

/// The folder of a new release's binaries, when the lists are being extended from them.
pub fn new_release() -> Option<PathBuf> {
    std::env::var_os("QUALM_PIN").map(PathBuf::from)
}

/// The program that is held to the lists.
pub fn subject(args: &[&str]) -> Command {
    new_release().map_or_else(|| qualm(args), |bin| shielded(&bin.join("qualm"), args))
}

/// Fails unless `found` has every line of the list.
#[track_caller]
pub fn assert_listed(list: &str, found: Lines) {
    wait_for_listed(list, Duration::ZERO, || found.clone());
}

/// The same for a running server, where a field may take a moment to appear.
#[track_caller]
pub fn assert_soon_listed(list: &str, look: impl FnMut() -> Lines) {
    wait_for_listed(list, PATIENCE / 3, look);
}

#[track_caller]
fn wait_for_listed(list: &str, patience: Duration, mut look: impl FnMut() -> Lines) {
    let path = project(&format!("tests/release/interface/{list}.txt"));
    let (started, mut found) = (Instant::now(), look());
    if new_release().is_some() {
        // Lines are only ever added, so a new release cannot drop what an earlier one had.
        let earlier = std::fs::read_to_string(&path).unwrap_or_default();
        let mut all = found.clone();
        all.extend(earlier.lines().map(str::to_owned));
        // A field that is listed with a type needs no second line without one.
        let typed = all.iter().filter_map(|line| line.split_once(": "));
        let typed: BTreeSet<_> = typed.map(|(field, _)| field).collect();
        let kept = all.iter().filter(|line| !typed.contains(line.as_str()));
        std::fs::write(&path, kept.map(|l| format!("{l}\n")).collect::<String>()).unwrap();
    }
    let listed: Lines = read(&path).lines().map(str::to_owned).collect();
    assert!(!listed.is_empty(), "{list}.txt is empty");
    while !listed.is_subset(&found) && started.elapsed() < patience {
        std::thread::sleep(Duration::from_millis(50));
        found.extend(look());
    }
    let gone: Vec<_> = listed.difference(&found).collect();
    assert!(gone.is_empty(), "gone from {list}.txt: {gone:#?}");
}

/// Each field of these documents by its path, and again with its type where it is not null.
pub fn fields(documents: impl IntoIterator<Item = Value>) -> Lines {
    fn add(path: &str, value: &Value, lines: &mut Lines) {
        lines.insert(path.to_owned());
        let kind = match value {
            Value::Null => return,
            Value::Bool(_) => "boolean",
            Value::Number(_) => "number",
            Value::String(_) => "string",
            Value::Array(items) => {
                let path = format!("{path}[]");
                items.iter().for_each(|item| add(&path, item, lines));
                "array"
            }
            Value::Object(members) => {
                for (key, member) in members {
                    add(&format!("{path}.{key}"), member, lines);
                }
                "object"
            }
        };
        // Whether these are null depends on the kernel.
        if !path.contains(".pressure.") {
            lines.insert(format!("{path}: {kind}"));
        }
    }
    let mut lines = Lines::new();
    for document in documents {
        add("$", &document, &mut lines);
    }
    lines
}
