//! What a monitor tells a hub. These travel as JSON: add fields with defaults, and rename none.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::detector::Spec;
use crate::model::cause::Incident;
use crate::model::event::{Event, WallTime};
use crate::model::group::GroupSpec;
use crate::model::id::{MonitorId, Name};
use crate::model::input::Vote;
use crate::model::settings::{Compare, Settings};
use crate::time::{Moment, Span};

/// What a hub must know of a source in order to read its votes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct About {
    pub id: MonitorId,
    pub keep_alive: Span,
    /// Resolved specs, in the order of the bits of [`Vote::suspected_by`].
    pub detectors: Vec<String>,
    pub groups: Vec<GroupSpec>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expected: Option<Expected>,
}

/// The nodes that a source counts as missing once they have been away for `grace`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Expected {
    pub nodes: Vec<Name>,
    pub grace: Span,
}

impl Expected {
    pub fn of(settings: &Settings) -> Option<Self> {
        (!settings.expected.is_empty()).then(|| Self {
            nodes: settings.expected.clone(),
            grace: settings.grace,
        })
    }
}

impl About {
    pub fn new(settings: &Settings) -> Self {
        // A hub must not take silence for trust from a detector that runs on few nodes.
        let needed = settings.needed_detectors();
        let name = |(bit, spec): (usize, &Spec)| match (settings.compare, needed >> bit & 1) {
            (Compare::Sampled, 0) => format!("sampled {}", spec.resolved()),
            _ => spec.resolved(),
        };
        Self {
            id: settings.monitor,
            keep_alive: settings.keep_alive,
            detectors: settings.detectors.iter().enumerate().map(name).collect(),
            groups: settings.groups.clone(),
            expected: Expected::of(settings),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum News {
    Event(Arc<Event>),
    Vote(Arc<Vote>),
    /// Its evidence is complete.
    Incident(Arc<Incident>),
}

impl News {
    pub fn is_minor(&self) -> bool {
        matches!(self, Self::Vote(vote) if vote.is_minor)
    }

    pub(super) fn event(&self) -> Option<&Event> {
        match self {
            Self::Event(event) => Some(event),
            Self::Vote(vote) => vote.event.as_deref(),
            Self::Incident(_) => None,
        }
    }
}

/// When news left, on the sender's two clocks. Neither need agree with the hub's.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Stamp {
    /// Shows how late the news is, against other news on the same link.
    pub sent: Moment,
    /// Shows how old its events already were.
    pub time: WallTime,
}

/// In order, with nothing left out or repeated: the link sees to that.
#[derive(Clone, Debug, PartialEq)]
pub enum SourceMessage {
    About(About),
    /// Replaces all that the source said before. `missed` journal entries were never delivered.
    Snapshot {
        votes: Vec<Vote>,
        missed: u64,
    },
    Changes(Vec<News>),
    /// Its engine had caught up `age` ago, and all that it had decided by then has been sent.
    Alive {
        age: Span,
        blind: bool,
    },
}
