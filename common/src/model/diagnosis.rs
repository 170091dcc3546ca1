//! How a node failed, as far as evidence other than silence shows.

use serde::{Deserialize, Serialize};

use crate::text::named_enum;

named_enum! {
    /// Where monitors differ, a hub takes the one that comes first here.
    #[derive(PartialOrd, Ord)]
    pub enum Diagnosis {
        CutOff = "cut-off",
        Exited = "exited",
        Stalled = "stalled",
        Failing = "failing",
        Unreachable = "unreachable",
        HostDown = "host-down",
    }
}

/// A diagnosis with its evidence. The log, the link and the state folders hold it as JSON.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Finding {
    #[serde(skip_serializing_if = "Option::is_none")]
    #[serde(deserialize_with = "crate::model::tolerant::optional")]
    pub diagnosis: Option<Diagnosis>,
    /// Evidence may rule things out without giving a diagnosis.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
}

impl Finding {
    pub fn new(diagnosis: impl Into<Option<Diagnosis>>, detail: impl Into<String>) -> Self {
        Self {
            diagnosis: diagnosis.into(),
            detail: Some(detail.into()),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.diagnosis.is_none() && self.detail.is_none()
    }

    /// The checks of a service that is coming back fail for a while, which is not why it was down.
    pub fn explains_more_than(&self, later: &Self) -> bool {
        let gravity = |finding: &Self| match finding.diagnosis {
            Some(Diagnosis::Exited) => 2,
            Some(Diagnosis::Stalled) => 1,
            _ => 0,
        };
        gravity(self) > gravity(later)
    }
}
