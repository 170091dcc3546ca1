//! The seven states of a node.

use crate::model::diagnosis::{Diagnosis, Finding};
use crate::model::tolerant;
use crate::text::named_enum;

named_enum! {
    #[derive(Default, PartialOrd, Ord)]
    pub enum State {
        #[default]
        Unseen = "unseen",
        Up = "up",
        Suspect = "suspect",
        Down = "down",
        Left = "left",
        Conflict = "conflict",
        Unknown = "unknown",
    }
}

impl State {
    /// Whether the node adds its impact factor to its groups.
    pub fn counts(self) -> bool {
        matches!(self, Self::Up | Self::Suspect | Self::Conflict)
    }

    /// Whether a node that stays in this state gets an event for coming to have this finding.
    pub fn tells_of(self, finding: &Finding) -> bool {
        (finding.diagnosis)
            .is_some_and(|diagnosis| self == Self::Down || diagnosis == Diagnosis::CutOff)
    }

    /// Whether a node that was down is so no longer. Losing sight of it does not show that.
    pub fn ends_outage(self) -> bool {
        self.counts() || self == Self::Left
    }

    /// Whether no agent is running, as far as is known, and none is overdue.
    pub fn is_away(self) -> bool {
        matches!(self, Self::Unseen | Self::Left)
    }

    /// Whether an alert may come to have something to say of a node in this state.
    pub fn is_notable(self, is_expected: bool) -> bool {
        self != Self::Up && (self != Self::Left || is_expected)
    }

    /// `unseen` and `left` are trouble only for an expected node, after its grace.
    pub fn is_trouble(self) -> bool {
        matches!(self, Self::Down | Self::Unknown | Self::Conflict)
    }
}

impl tolerant::Fallback for State {
    const UNKNOWN: Self = Self::Unknown;
}
