//! A scenario, checked and expanded: what the simulator and the demo act on.

use std::path::PathBuf;

use qualm_common::model::fault::Fault;
use qualm_common::model::id::{Labels, Name};
use qualm_common::model::input::Command;
use qualm_common::time::{Moment, Span};
use serde::Deserialize;

use super::expectation::Expectation;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Scenario {
    pub description: String,
    /// None in a plain config, which then has no steps and no expectations.
    pub duration: Option<Span>,
    pub seed: u64,
    pub nodes: Vec<NodePlan>,
    /// Steps and expectations are in order of time.
    pub steps: Vec<Step>,
    pub expectations: Vec<Expectation>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct NodePlan {
    pub name: Name,
    pub labels: Labels,
    /// None leaves it to the node's trace, or else to the config.
    pub interval: Option<Span>,
    pub start: Moment,
    pub path: PathPlan,
    pub host: HostPlan,
    pub trace: Option<TracePlan>,
    pub traffic: Option<Traffic>,
}

/// The network between an agent and the monitor, which is the same in each direction.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct PathPlan {
    pub delay: Span,
    /// The standard deviation of a normal, or the scale of a Pareto tail.
    pub jitter: Span,
    /// The Pareto shape: the lower, the heavier.
    pub tail: Option<f64>,
    pub loss: f64,
    /// The mean number of datagrams lost in a row. None makes losses independent.
    pub burst: Option<f64>,
    pub duplicate: f64,
    pub reorder: f64,
    pub outages: Vec<RandomOutages>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct HostPlan {
    /// The mean lateness of a wake-up.
    pub latency: Span,
    pub stalls: Vec<RandomOutages>,
    /// How much faster than the monitor's its clock runs.
    pub drift_ppm: f64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct TracePlan {
    pub file: PathBuf,
    /// Whether the network path follows it, as well as the host.
    pub with_path: bool,
    /// The share of it to skip, so that nodes on one trace do not suffer in step.
    pub skip: f64,
}

/// Trouble that comes at random times.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "a table such as { every = \"30s\", for = \"200ms\" }"
)]
pub struct RandomOutages {
    /// The mean time from the end of one to the start of the next.
    pub every: Span,
    #[serde(rename = "for")]
    pub length: Span,
    /// Makes the length uniformly random, from `length` up to this.
    pub up_to: Option<Span>,
}

/// An application's messages, which the agent relays.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Traffic {
    pub pattern: Pattern,
    /// The time between sends, or its mean.
    pub every: Span,
    /// Messages in each send.
    pub count: u32,
    pub size: usize,
    pub from: Moment,
    pub until: Moment,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Pattern {
    #[default]
    Steady,
    Poisson,
    /// Many messages at once, at Poisson times.
    Bursts,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Step {
    pub at: Moment,
    pub action: Action,
}

/// Nodes are given by their index in [`Scenario::nodes`].
#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Fault {
        node: usize,
        fault: Fault,
    },
    /// The agent says goodbye, and a new one starts after `length`.
    Stop {
        node: usize,
        length: Span,
    },
    /// The monitor itself does not run.
    Stall(Span),
    /// An operator changes a group.
    Command(Command),
}
