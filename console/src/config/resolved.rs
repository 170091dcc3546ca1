//! A config that has been checked, with its defaults filled in.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Error, Result, anyhow, ensure};
use qualm_agent::usage::may_hold_secret;
use qualm_common::detector::Spec;
use qualm_common::groups::Groups;
use qualm_common::model::id::NodeId;
use qualm_common::model::settings::{MAX_DETECTORS, Settings};
use qualm_common::time::{Moment, Span};

use super::alerts::AlertConfig;
use super::bus::BusConfig;
use super::http::HttpConfig;
use super::metrics::MetricsConfig;
use super::recording::RecordingConfig;
use super::scenario::plan::{Declared, Scenario};
use super::targets::{TargetConfig, TargetTable, check_targets};

#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    /// The preset is applied, the groups' detectors are appended, and every named node is expected.
    pub settings: Settings,
    /// The interval of the agents that a scenario or the demo starts. Other agents choose their own.
    pub interval: Span,
    pub listen: Option<SocketAddr>,
    /// Allows beats with no key on an address other than loopback.
    pub insecure: bool,
    pub state_dir: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    pub forward: Option<SocketAddr>,
    pub realtime: bool,
    /// The monitors that a hub merges.
    pub from: Vec<String>,
    pub targets: Vec<TargetConfig>,
    /// The interval of the targets that have none of their own.
    pub target_interval: Span,
    pub http: HttpConfig,
    pub recording: RecordingConfig,
    pub alerts: AlertConfig,
    pub metrics: MetricsConfig,
    pub bus: BusConfig,
    pub scenario: Scenario,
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

    /// Adds those of the command line.
    pub fn add_targets(&mut self, typed: &[String], interval: Option<Span>) -> Result<()> {
        self.target_interval = interval.unwrap_or(self.target_interval);
        for (place, address) in (1..).zip(typed) {
            let added = TargetTable::typed(address).add_to(&mut self.targets);
            added.map_err(|why| {
                if may_hold_secret(address) {
                    anyhow!("the target number {place}: {why}")
                } else {
                    anyhow!("the target {address:.100}: {why}")
                }
            })?;
        }
        check_targets(&self.targets, self.target_interval, self.settings.max_nodes)
            .map_err(Error::msg)
    }

    /// Gives the groups as they stand once every node of the scenario has joined.
    pub fn scenario_groups(&self) -> Groups {
        let mut groups = Groups::new(&self.settings.groups, Moment::ZERO);
        for (id, node) in (0..).zip(Declared::all(&self.scenario.nodes)) {
            groups.admit(
                Moment::ZERO,
                NodeId(id),
                node.kind(),
                &node.name,
                &node.labels,
            );
        }
        groups
    }
}
