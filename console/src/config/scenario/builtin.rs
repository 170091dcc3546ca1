//! The scenarios that ship inside the binary.

use anyhow::{Result, anyhow};
use qualm_common::text::nearest;

/// `console/scenarios` is a link to the top-level folder, so that the packaged crate has them too.
macro_rules! builtins {
    ($($name:literal),* $(,)?) => {
        &[$(($name, include_str!(concat!("../../../scenarios/", $name, ".toml")))),*]
    };
}

/// Each is a name and its text.
pub const BUILTINS: &[(&str, &str)] = builtins![
    "demo",
    "impact-table-1",
    "impact-table-2",
    "impact-sites",
    "sensors",
    "cluster-head",
    "primary-backups",
    "gillen",
    "lossy-wan",
    "rolling-restart",
    "lost-rack",
    "stalled-monitor",
    "lazy",
    "two-tiers",
    "etcd",
    "etcd-game-day",
    "broken-paths"
];

/// The text of the built-in scenario of that name.
pub fn builtin(name: &str) -> Result<&'static str> {
    let found = BUILTINS
        .iter()
        .find(|(known, _)| known.eq_ignore_ascii_case(name));
    found.map(|&(_, text)| text).ok_or_else(|| {
        let meant = nearest(name, BUILTINS.iter().map(|&(name, _)| name)).unwrap_or_default();
        anyhow!(
            "there is no scenario {name}: the nearest built-in one is {meant}, \
             and `qualm run --list` shows them all"
        )
    })
}
