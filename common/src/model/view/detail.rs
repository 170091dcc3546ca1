//! All that is known of one node, built only when someone looks at it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::mesh::MeshPath;
use super::status::NodeStatus;
use crate::model::diagnosis::Finding;
use crate::model::fault::FaultKind;
use crate::model::histogram::Histogram;
use crate::model::message::Report;
use crate::model::tolerant;
use crate::time::Moment;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NodeDetail {
    /// This includes each detector's figures.
    pub status: NodeStatus,
    pub curves: Curves,
    /// The faults that overlap the curves' window.
    #[serde(deserialize_with = "tolerant::list")]
    pub marks: Vec<FaultMark>,
    /// The times within the curves' window at which it or its host was `down`, less any that goes on.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub downs: Vec<DownMark>,
    pub sched: Histogram,
    pub gaps: Histogram,
    pub round_trips: Histogram,
    /// How long a service's checks took. A service's curves and other histograms are its host's.
    #[serde(default)]
    pub checks: Histogram,
    /// Both directions between its host and each peer.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub mesh: Vec<MeshPath>,
    /// The agent's reports within the curves' window, oldest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sched_reports: Vec<SchedReport>,
}

/// How late an agent's timer woke it, in the time that ends at `t_ms`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct SchedReport {
    pub t_ms: f64,
    pub period_ms: f32,
    /// Counts the wake-ups under each of [`Self::BANDS_MS`], and last all the others.
    pub counts: [u16; 10],
}

impl SchedReport {
    pub const BANDS_MS: [f64; 9] = [0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0];

    pub fn new(now: Moment, report: &Report) -> Self {
        let mut counts = [0_u16; 10];
        for &(micros, count) in &report.latency {
            let band = Self::BANDS_MS.partition_point(|&ms| ms * 1e3 <= f64::from(micros));
            counts[band] = counts[band].saturating_add(count.try_into().unwrap_or(u16::MAX));
        }
        Self {
            t_ms: now.as_millis_f64(),
            period_ms: report.period.as_millis_f64() as f32,
            counts,
        }
    }
}

impl NodeDetail {
    /// Moves it to another clock.
    pub fn shift(&mut self, by_ms: f64) {
        self.curves.start_ms += by_ms;
        (self.sched_reports.iter_mut()).for_each(|report| report.t_ms += by_ms);
        for mark in &mut self.marks {
            mark.began_ms += by_ms;
            mark.ended_ms = mark.ended_ms.map(|ended| ended + by_ms);
        }
        for down in &mut self.downs {
            down.heard_ms += by_ms;
            down.began_ms += by_ms;
            down.ended_ms += by_ms;
        }
    }

    /// For a node of which only the status is known.
    pub fn bare(status: NodeStatus) -> Self {
        Self {
            status,
            curves: Curves::default(),
            marks: Vec::new(),
            downs: Vec::new(),
            sched: Histogram::default(),
            gaps: Histogram::default(),
            round_trips: Histogram::default(),
            checks: Histogram::default(),
            mesh: Vec::new(),
            sched_reports: Vec::new(),
        }
    }
}

/// Evenly spaced points up to now, each the maximum over its step, so that no spike is lost.
///
/// Every series has the same length, and starts when charting of the node did if that was within the window.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Curves {
    /// The `t_ms` at which the first point's step starts.
    pub start_ms: f64,
    pub step_ms: f64,
    /// The longest silence.
    pub gaps_ms: Vec<f32>,
    pub detectors: Vec<Curve>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Curve {
    pub spec: Arc<str>,
    /// Level ÷ threshold, so 1 is the threshold for every detector. It is finite.
    pub suspicion: Vec<f32>,
    pub timeout_ms: Vec<f32>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FaultMark {
    pub kind: FaultKind,
    pub began_ms: f64,
    /// This is None while the fault lasts.
    pub ended_ms: Option<f64>,
    /// How long after it began each detector suspected the node, if it did.
    /// No detector runs on a service, so this is empty for a fault on one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub noticed_ms: Vec<Option<f64>>,
}

/// A time in which the verdict was `down`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct DownMark {
    /// When the node was last known to be well.
    pub heard_ms: f64,
    pub began_ms: f64,
    pub ended_ms: f64,
    pub is_of_a_service: bool,
    pub finding: Finding,
}

/// Every node's histograms merged.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct FleetDetail {
    pub sched: Histogram,
    pub gaps: Histogram,
    pub round_trips: Histogram,
    #[serde(default)]
    pub checks: Histogram,
}
