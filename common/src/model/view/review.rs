//! How the run has gone: scorecards and incidents.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::model::cause::Incident;
use crate::model::fault::Fault;
use crate::model::id::Name;
use crate::model::real::Reach;
use crate::model::tolerant;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Review {
    /// The verdict as it fell, confirming probes included.
    pub verdict: DetectorScore,
    /// Each detector by itself, in the configured order.
    pub scores: Vec<DetectorScore>,
    /// The latest 1,000, oldest first.
    #[serde(deserialize_with = "tolerant::list")]
    pub faults: Vec<FaultScore>,
    /// The latest 1,000 and those still open, oldest first.
    pub incidents: Vec<Incident>,
}

/// One detector's score over all nodes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct DetectorScore {
    pub spec: Arc<str>,
    pub mistakes: u64,
    /// How many of them came under injected delay, jitter or loss.
    pub injected_mistakes: u64,
    /// The mean length of a mistake.
    pub mistake_ms: f64,
    /// The mean timeout, as in `eval`.
    pub detection_ms: f64,
    pub accuracy: f64,
    /// Injected crashes, pauses and partitions that it noticed.
    pub detected: u64,
    /// Such faults that ended before it noticed them.
    pub missed: u64,
    /// The means over the detected ones.
    pub noticed_ms: Option<f64>,
    pub recovered_ms: Option<f64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FaultScore {
    pub node: Name,
    pub fault: Fault,
    #[serde(default)]
    pub reach: Reach,
    /// The selectors that a real fault was given for its peers.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub to: Vec<Name>,
    pub began_ms: f64,
    /// This is None while the fault lasts.
    pub ended_ms: Option<f64>,
    pub verdict: Reaction,
    pub detectors: Vec<Reaction>,
    /// The groups that it tipped below a threshold.
    pub groups: Vec<Reaction>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reaction {
    /// A detector's spec or a group's name.
    pub by: Arc<str>,
    /// The time after the fault began. None is a miss, once the fault has ended.
    pub noticed_ms: Option<f64>,
    /// The time after the fault ended.
    pub recovered_ms: Option<f64>,
}
