//! A suspicion with its cause.

use serde::{Deserialize, Serialize};

use super::evidence::Evidence;
use super::kind::Cause;
use crate::model::diagnosis::Finding;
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
    /// The node's host, if the node is a service. Its silence is then the time for which it was unwell.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub host: Option<Name>,
    /// The last that was known while it lasted.
    #[serde(flatten)]
    pub finding: Finding,
}

impl Incident {
    /// When it was heard again, or the latest time at which it had not been.
    pub fn ended_ms(&self) -> f64 {
        self.heard_ms + self.silence_ms
    }

    pub fn is_of_a_host(&self) -> bool {
        self.node.is_some() && self.host.is_none()
    }

    /// Its diagnosis if it has one, and otherwise its cause.
    pub fn label(&self) -> &'static str {
        (self.finding.diagnosis).map_or(self.cause.name(), |diagnosis| diagnosis.name())
    }

    /// What happened and how that is known, without a capital or a final full stop.
    pub fn explanation(&self) -> String {
        let found = self.finding.sentence("it").or(self.finding.detail.clone());
        match (found, self.cause) {
            (None, _) => self.cause_with_facts(),
            (Some(found), Cause::Restart) if self.host.is_some() => {
                format!("{found}. A new process took its place")
            }
            (Some(found), _) if self.host.is_some() => found,
            (Some(found), _) => format!("{found}. By its beats, {}", self.cause_with_facts()),
        }
    }

    fn cause_with_facts(&self) -> String {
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
