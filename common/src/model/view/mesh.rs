//! The paths between hosts, as they stand.

use serde::{Deserialize, Serialize};

use crate::model::id::Name;
use crate::model::tolerant;
use crate::text::named_enum;

named_enum! {
    pub enum PathState {
        Working = "working",
        /// It has worked, and no longer does.
        Broken = "broken",
        /// It has never worked, which is more likely a firewall than a failure.
        Blocked = "blocked",
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct MeshStatus {
    /// Each direction counts as one path. Those of hosts that are down are left out.
    pub paths: usize,
    pub broken: Vec<MeshPath>,
    pub blocked: Vec<MeshPath>,
    /// Such as "r7 cannot reach r2, one way". It is None while no path is broken.
    pub summary: Option<String>,
    /// Says which hosts are cut off from the monitors, if any are.
    pub cut_off: Option<String>,
    /// Advice on the blocked paths.
    pub hint: Option<String>,
    pub matrix: Matrix,
}

/// One direction between two hosts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MeshPath {
    pub from: Name,
    pub to: Name,
    #[serde(default, deserialize_with = "tolerant::optional")]
    pub state: Option<PathState>,
    /// The share of probes that were lost in about the last half minute.
    pub loss: f64,
    pub rtt_ms: Option<f64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Matrix {
    /// The label whose values are the rows and columns. It is None where those are hosts.
    pub by: Option<Name>,
    pub names: Vec<Name>,
    /// There were so many more rows, none of them worse than those that are given.
    pub left_out: usize,
    pub cells: Vec<MatrixCell>,
}

/// All the paths from one row to one column.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MatrixCell {
    pub from: Name,
    pub to: Name,
    pub paths: usize,
    pub broken: usize,
    pub blocked: usize,
    /// These two are means over the paths that work.
    pub loss: Option<f64>,
    pub rtt_ms: Option<f64>,
}
