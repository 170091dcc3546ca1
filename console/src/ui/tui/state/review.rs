//! Identifies a line of the scoreboard or of the why view.

use qualm_common::model::cause::Episode;
use qualm_common::model::id::Name;
use qualm_common::model::view::FaultScore;

/// Identifies a fault or an episode in a list, however many newer ones come.
#[derive(Clone, Debug, PartialEq)]
pub struct EntryId {
    pub(super) t_ms: f64,
    pub(super) node: Option<Name>,
    kind: &'static str,
}

impl EntryId {
    pub fn of_fault(fault: &FaultScore) -> Self {
        Self {
            t_ms: fault.began_ms,
            node: Some(fault.node.clone()),
            kind: fault.fault.kind.name(),
        }
    }

    pub fn of_episode(episode: &Episode) -> Self {
        Self {
            t_ms: episode.first().t_ms,
            node: episode.first().node.clone(),
            kind: "",
        }
    }
}
