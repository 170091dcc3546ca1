//! A suspicion with its cause.

use serde::{Deserialize, Serialize};

use super::evidence::Evidence;
use super::kind::Cause;
use crate::model::id::Name;
use crate::model::tolerant;
use crate::model::wall_time::WallTime;

/// One suspicion of one node, or with no node a stall or overflow of the monitor.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Incident {
    pub node: Option<Name>,
    /// The wall clock at `t_ms`.
    pub time: WallTime,
    /// When it went `down`, or became `suspect` if it never did.
    pub t_ms: f64,
    /// When it was last heard before.
    pub heard_ms: f64,
    pub silence_ms: f64,
    #[serde(deserialize_with = "tolerant::or_unknown")]
    pub cause: Cause,
    /// Whether it got as far as `down`.
    pub down: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub injected: bool,
    pub evidence: Evidence,
}

impl Incident {
    /// When it was heard again, or the latest time at which it had not been.
    pub fn ended_ms(&self) -> f64 {
        self.heard_ms + self.silence_ms
    }

    /// The cause with its evidence, as one sentence without a capital or a full stop.
    pub fn explanation(&self) -> String {
        let mut facts = self.evidence.facts();
        if facts.is_empty() {
            return self.cause.phrase().to_owned();
        }
        // What decided the cause comes first.
        facts.sort_by_key(|&(supports, _)| supports != self.cause);
        let facts: Vec<_> = facts.into_iter().map(|(_, fact)| fact).collect();
        format!("{}: {}", self.cause.phrase(), facts.join("; "))
    }
}
