//! Scenarios that put a verdict to the test. The `hazard` benchmark runs them at full length.

// The tests and the benchmark each use only a part.
#![allow(dead_code)]

use std::fs;
use std::path::Path;

use qualm::internals::trace;
use qualm_common::model::preset::Preset;
use qualm_common::time::Span;
use serde_json::Value;

use crate::support;

/// An alert waits this long before it pages.
const HOLD_DOWN_MS: f64 = 5_000.0;
/// A node that goes down three times in this long raises a warning.
const FLAPPING_MS: f64 = 60_000.0;

/// What `qualm run` reports.
pub struct Trial(Value);

/// A time that a node spent `down`.
struct Spell<'a> {
    node: &'a str,
    from_ms: f64,
    to_ms: f64,
}

fn number(value: &Value) -> f64 {
    value.as_f64().expect("a number")
}

impl Trial {
    /// Only nodes named `victim-…` may be made to fail: any other's `down` counts as false.
    pub fn run(scenario: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("trial.toml");
        fs::write(&file, scenario).unwrap();
        let report = support::run(&["run", support::text(&file), "--json"])
            .succeeded()
            .json();
        assert_eq!(report["events_left_out"], 0);
        Self(report)
    }

    /// Twenty nodes on a lossy path, and `victims` more that crash, each at another point of its beat.
    pub fn lossy(verdict: &str, confirm: bool, path: &str, seconds: u64, victims: u64) -> Self {
        let link = format!("delay = '2ms'\njitter = '500us'\n{path}");
        Self::run(&format!(
            "duration = '{seconds}s'\nseed = 1\ndetectors = ['{verdict}']\nconfirm = {confirm}
             [[nodes]]\nname = 'node-{{1..20}}'\n{link}
             [[nodes]]\nname = 'victim-{{1..{victims}}}'\nstart = '{}s'\n{link}
             [[faults]]\nat = '{}s'\nnode = 'victim-*'\nkind = 'crash'\nstagger = '7ms'\nfor = '1m'",
            seconds - 25,
            seconds - 5,
        ))
    }

    /// A preset's verdict by itself, which is quicker than with the detectors beside it.
    pub fn preset(preset: Preset, duration: Span, nodes: &str) -> Self {
        let verdict = &preset.settings().detectors[0];
        Self::run(&format!(
            "preset = '{preset}'\nduration = '{duration}'\nseed = 1\ndetectors = ['{verdict}']
             [[nodes]]\n{nodes}"
        ))
    }

    /// One node that beats as a trace did, at the trace's own interval, once through.
    pub fn traced(preset: Preset, file: &Path) -> (Self, Span) {
        let rows = trace::read(file, &trace::Options::default()).unwrap().rows;
        let duration = Span::from_micros(rows[rows.len() - 1].sent.abs_diff(rows[0].sent));
        let node = format!("name = 'traced'\ntrace = '{}'", file.display());
        (Self::preset(preset, duration, &node), duration)
    }

    fn false_spells(&self) -> Vec<Spell<'_>> {
        let events = self.0["events"].as_array().expect("events");
        let is_innocent = |node: &&str| !node.starts_with("victim-");
        let spells = events.iter().enumerate().filter_map(|(at, event)| {
            let node = event["node"].as_str().filter(is_innocent)?;
            (event["event"] == "down").then(|| {
                let is_back = |later: &&Value| later["node"] == node && later["event"] == "up";
                let end = events[at..]
                    .iter()
                    .find(is_back)
                    .unwrap_or(&self.0["status"]);
                Spell {
                    node,
                    from_ms: number(&event["t_ms"]),
                    to_ms: number(&end["t_ms"]),
                }
            })
        });
        spells.collect()
    }

    pub fn false_downs(&self) -> usize {
        self.false_spells().len()
    }

    /// False downs that outlast the hold-down.
    pub fn pages(&self) -> usize {
        let spells = self.false_spells();
        spells
            .iter()
            .filter(|spell| spell.to_ms - spell.from_ms > HOLD_DOWN_MS)
            .count()
    }

    pub fn flaps(&self) -> bool {
        let mut spells = self.false_spells();
        spells.sort_by_key(|spell| spell.node);
        let is_flap = |[first, _, third]: &[Spell; 3]| {
            first.node == third.node && third.from_ms - first.from_ms < FLAPPING_MS
        };
        spells.array_windows().any(is_flap)
    }

    /// From each victim's crash to its `down`, shortest first.
    pub fn detections_ms(&self) -> Vec<f64> {
        let faults = self.0["faults"].as_array().expect("faults").iter();
        let crashes = faults.filter(|card| card["fault"].to_string().contains("crash"));
        let mut times: Vec<_> = crashes
            .map(|fault| number(&fault["verdict"]["noticed_ms"]))
            .collect();
        times.sort_by(f64::total_cmp);
        times
    }

    pub fn mean_timeout_ms(&self) -> f64 {
        number(&self.0["verdict"]["detection_ms"])
    }

    /// Sent in either direction, lost ones included.
    pub fn datagrams(&self) -> f64 {
        let datagrams = &self.0["datagrams"];
        let kinds = datagrams["from_agents"]
            .as_object()
            .expect("kinds")
            .values();
        kinds
            .chain([&datagrams["from_monitor"]])
            .map(|volume| number(&volume["count"]))
            .sum()
    }

    /// Of each detector by itself, with its spec.
    pub fn mistakes(&self) -> Vec<(&str, f64)> {
        let scores = self.0["scores"].as_array().expect("scores").iter();
        scores
            .map(|score| {
                (
                    score["spec"].as_str().expect("a spec"),
                    number(&score["mistakes"]),
                )
            })
            .collect()
    }
}
