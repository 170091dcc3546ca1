//! The one TOML schema of configs and scenarios.
//!
//! `schema` is the file as written, `resolve` checks it and fills in defaults, and [`Config`] is the result.

mod builtin;
mod expect;
mod groups;
mod names;
mod nodes;
mod plan;
mod recording;
mod resolve;
mod schema;
mod script;
mod text;
mod value;
mod wording;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
pub use builtin::{BUILTINS, builtin};
pub use expect::{Claim, Expectation, Figure, Subject};
pub use plan::{
    Action, HostPlan, NodePlan, PathPlan, Pattern, RandomOutages, Scenario, Step, TracePlan,
    Traffic,
};
use qualm_common::detector::Spec;
use qualm_common::model::preset::Preset;
use qualm_common::model::settings::{MAX_DETECTORS, Settings};
use qualm_common::time::Span;

use crate::serve::{alert, http, metrics, nats};

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    /// With the preset applied, the groups' detectors appended, and every named node expected.
    pub settings: Settings,
    /// Of the agents that a scenario or the demo starts. Other agents choose their own.
    pub interval: Span,
    pub listen: Option<SocketAddr>,
    /// Takes beats with no key on an address other than loopback.
    pub insecure: bool,
    pub state_dir: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    pub forward: Option<SocketAddr>,
    pub realtime: bool,
    /// The monitors that a hub merges.
    pub from: Vec<String>,
    pub http: http::Config,
    pub recording: recording::Config,
    pub alerts: alert::Config,
    pub metrics: metrics::Config,
    pub bus: nats::Config,
    pub scenario: Scenario,
}

impl Default for Config {
    fn default() -> Self {
        parse("", "the defaults", Path::new("")).expect("an empty config is valid")
    }
}

impl Config {
    /// The first is the verdict. Those that groups and expectations name are kept.
    pub fn set_detectors(&mut self, chosen: Vec<Spec>) -> Result<()> {
        ensure!(!chosen.is_empty(), "at least one detector is needed");
        let groups = self.settings.groups.iter();
        let of_groups = groups.filter_map(|group| group.detector.as_ref());
        let expectations = self.scenario.expectations.iter();
        let of_expectations = expectations.filter_map(|e| e.detector.as_ref());
        let mut detectors = Vec::new();
        for spec in chosen.iter().chain(of_groups).chain(of_expectations) {
            if !detectors.contains(spec) {
                detectors.push(spec.clone());
            }
            ensure!(
                detectors.len() <= MAX_DETECTORS,
                "the detectors, the groups' own included, are over the limit of {MAX_DETECTORS}"
            );
        }
        self.settings.detectors = detectors;
        Ok(())
    }

    fn of_preset(preset: Preset) -> Self {
        Self {
            settings: preset.settings(),
            interval: preset.interval(),
            listen: None,
            insecure: false,
            state_dir: None,
            key_file: None,
            forward: None,
            realtime: false,
            from: Vec::new(),
            http: http::Config::default(),
            recording: recording::Config::default(),
            alerts: alert::Config::default(),
            metrics: metrics::Config::default(),
            bus: nats::Config::default(),
            scenario: Scenario::default(),
        }
    }
}

/// Relative paths in it start from its folder.
pub fn load(path: &Path) -> Result<Config> {
    let base = path.parent().unwrap_or(Path::new(""));
    parse(&text::read(path)?, &path.display().to_string(), base)
}

/// A file if there is one of that name, and otherwise a built-in scenario.
pub fn scenario(file_or_builtin: &str) -> Result<Config> {
    let path = Path::new(file_or_builtin);
    match builtin(file_or_builtin) {
        Ok(text) if !path.is_file() => parse(text, file_or_builtin, Path::new("")),
        Err(unknown) if !path.exists() && !file_or_builtin.contains(['/', '.']) => Err(unknown),
        _ => load(path),
    }
}

/// Errors call the text by the name `origin`.
pub fn parse(text: &str, origin: &str, base: &Path) -> Result<Config> {
    let file = toml::from_str(text).map_err(|error| text::Problem::of_toml(&error, text));
    let config = file.and_then(|file| resolve::resolve(file, base));
    config.map_err(|problem| problem.explain(origin, text))
}
