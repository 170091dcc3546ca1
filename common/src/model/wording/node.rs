//! Words for what is wrong with one node.

use crate::model::diagnosis::{Diagnosis, Finding};
use crate::model::view::NodeStatus;

impl Diagnosis {
    /// Follows a node's name, as in "db-1 is stalled".
    pub fn predicate(self) -> &'static str {
        match self {
            Self::CutOff => "is cut off",
            Self::Exited => "exited",
            Self::Stalled => "is stalled",
            Self::Failing => "is failing",
            Self::Unreachable => "is unreachable",
            Self::HostDown => "is on a host that is down",
        }
    }
}

impl Finding {
    /// Such as "db-1/etcd exited: killed by signal 9". None without a diagnosis.
    pub fn sentence(&self, subject: &str) -> Option<String> {
        let predicate = self.diagnosis?.predicate();
        Some(match &self.detail {
            Some(detail) => format!("{subject} {predicate}: {detail}"),
            None => format!("{subject} {predicate}"),
        })
    }
}

impl NodeStatus {
    /// Such as "degraded: loss, slow".
    pub fn degraded_in_words(&self) -> Option<String> {
        let symptoms: Vec<_> = self.degraded.iter().map(|symptom| symptom.name()).collect();
        (!symptoms.is_empty()).then(|| format!("degraded: {}", symptoms.join(", ")))
    }
}
