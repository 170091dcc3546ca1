//! States and the events that tell of them. Serialised, an [`Event`] is the public JSON line.

use serde::{Deserialize, Serialize};

use crate::model::cause::Cause;
use crate::model::diagnosis::{Diagnosis, Finding};
use crate::model::fault::Fault;
use crate::model::id::Name;
use crate::model::real::Reach;
use crate::model::tolerant;
pub use crate::model::wall_time::WallTime;
use crate::text::named_enum;
use crate::time::{Moment, Span};

pub const VOTING_AGAIN: &str = " is voting again";
/// After a shorter stall a monitor still finds every beat in its socket.
pub const LONG_STALL: Span = Span::from_secs(1);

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
        (finding.diagnosis).is_some_and(|it| self == Self::Down || it == Diagnosis::CutOff)
    }

    /// Whether no agent is running, as far as is known, and none is overdue.
    pub fn is_away(self) -> bool {
        matches!(self, Self::Unseen | Self::Left)
    }

    /// Whether it is trouble at once. `unseen` and `left` are so only for an expected node, after a grace period.
    pub fn is_notable(self, is_expected: bool) -> bool {
        self != Self::Up && (self != Self::Left || is_expected)
    }

    pub fn is_trouble(self) -> bool {
        matches!(self, Self::Down | Self::Unknown | Self::Conflict)
    }
}

impl tolerant::Fallback for State {
    const UNKNOWN: Self = Self::Unknown;
}

named_enum! {
    pub enum EventKind {
        Unseen = "unseen",
        Up = "up",
        Suspect = "suspect",
        Down = "down",
        Left = "left",
        Conflict = "conflict",
        Unknown = "unknown",
        Restarted = "restarted",
        /// An injected fault began, ended or was refused; `phase` says which.
        Fault = "fault",
        /// A node's adaptive threshold grew or was reset, or a group's threshold or factor changed.
        Threshold = "threshold",
        /// The monitor itself stalled or overflowed.
        Stall = "stall",
        Trusted = "trusted",
        Untrusted = "untrusted",
        /// A group's result depends on nodes that no monitor can judge.
        Undetermined = "undetermined",
        /// The monitor has been unable to judge for over 5 s.
        Blind = "blind",
        /// The monitor can judge again.
        Sighted = "sighted",
        Forgotten = "forgotten",
        Maintenance = "maintenance",
        Reloaded = "reloaded",
        /// Anything else that an operator should know, such as refused datagrams or a lost link.
        Warning = "warning",
        /// New evidence changed the diagnosis of a node that stays `down`, or showed it to be cut off.
        Diagnosis = "diagnosis",
        /// Datagrams from `node` no longer reach `to`.
        PathBroken = "path-broken",
        PathRestored = "path-restored",
        /// Some checks of a service, or probes of a target, failed without bringing it down.
        Checks = "checks",
    }
}

impl EventKind {
    pub fn state(self) -> Option<State> {
        State::ALL.into_iter().find(|&state| self == state.into())
    }

    /// The result that a group's event tells of, if it is such an event.
    pub fn trust(self) -> Option<Option<bool>> {
        let mut results = [Some(true), Some(false), None].into_iter();
        results.find(|&it| Self::of_trust(it) == self)
    }

    pub fn of_trust(trusted: Option<bool>) -> Self {
        match trusted {
            Some(true) => Self::Trusted,
            Some(false) => Self::Untrusted,
            None => Self::Undetermined,
        }
    }
}

impl From<State> for EventKind {
    fn from(state: State) -> Self {
        match state {
            State::Unseen => Self::Unseen,
            State::Up => Self::Up,
            State::Suspect => Self::Suspect,
            State::Down => Self::Down,
            State::Left => Self::Left,
            State::Conflict => Self::Conflict,
            State::Unknown => Self::Unknown,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Phase {
    Ordered,
    Began,
    Ended,
    Refused,
}

/// The checks or probes of one node in the time up to an event.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct CheckCount {
    pub made: u64,
    /// This leaves out the failures that brought the node down, since those count as its outage.
    pub failed: u64,
    pub over_ms: f64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    pub time: WallTime,
    /// The time from the start of the run to the deadline or arrival that caused the event.
    pub t_ms: f64,
    pub event: EventKind,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node: Option<Name>,
    /// The node's host, if the node is a service.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub host: Option<Name>,
    /// The far end of the node's path.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub to: Option<Name>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<Name>,
    /// The state that the node was in before.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[serde(deserialize_with = "tolerant::optional")]
    pub from: Option<State>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub silence_ms: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[serde(deserialize_with = "tolerant::optional")]
    pub cause: Option<Cause>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[serde(deserialize_with = "tolerant::optional")]
    pub diagnosis: Option<Diagnosis>,
    /// An injected fault was at work.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub injected: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[serde(deserialize_with = "tolerant::optional")]
    pub fault: Option<Fault>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[serde(deserialize_with = "tolerant::optional")]
    pub phase: Option<Phase>,
    /// What the fault touches.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[serde(deserialize_with = "tolerant::optional")]
    pub reach: Option<Reach>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub checks: Option<CheckCount>,
    /// Who asked for it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin: Option<String>,
    /// Any further facts, in plain words.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub detail: Option<String>,
}

impl Event {
    pub fn new(at: Moment, time: WallTime, event: EventKind) -> Self {
        Self {
            time,
            t_ms: at.as_millis_f64(),
            event,
            node: None,
            host: None,
            to: None,
            group: None,
            from: None,
            silence_ms: None,
            cause: None,
            diagnosis: None,
            injected: false,
            fault: None,
            phase: None,
            reach: None,
            checks: None,
            origin: None,
            detail: None,
        }
    }

    pub fn finding(&self) -> Finding {
        Finding {
            diagnosis: self.diagnosis,
            detail: self.detail.clone(),
        }
    }

    /// Adds the diagnosis, and its evidence unless the event has details already.
    pub fn with_finding(self, finding: &Finding) -> Self {
        Self {
            diagnosis: finding.diagnosis,
            detail: self.detail.or_else(|| finding.detail.clone()),
            ..self
        }
    }

    /// Gives the monitor whose return this tells of.
    pub fn returned_monitor(&self) -> Option<&str> {
        let detail = self.detail.as_deref();
        detail
            .filter(|_| self.event == EventKind::Warning)?
            .strip_suffix(VOTING_AGAIN)
    }

    /// For how long from now the node is under maintenance, if the event tells of that.
    pub fn maintenance(&self) -> Option<Span> {
        let detail = self.detail.as_deref();
        match detail.filter(|_| self.event == EventKind::Maintenance)? {
            text if text == "ended" || text.ends_with("out of maintenance") => Some(Span::ZERO),
            text => text.rsplit_once("for ")?.1.parse().ok(),
        }
    }

    /// Gives the length of the stall that this tells of, if it was a [long one](LONG_STALL).
    pub fn blind_stall(&self) -> Option<Span> {
        let length = Span::from_millis_f64(self.silence_ms?);
        (self.event == EventKind::Stall && length >= LONG_STALL).then_some(length)
    }

    pub fn at(&self) -> Moment {
        Moment::ZERO + Span::from_millis_f64(self.t_ms)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_event_is_the_documented_json_line() {
        let line =
            r#"{"time":"2026-01-02T03:04:05.678Z","t_ms":10412.0,"event":"down","node":"db-1"}"#;
        let event: Event = serde_json::from_str(line).unwrap();
        assert_eq!(event.at(), Moment::from_micros(10_412_000));
        assert_eq!(event.event.state(), Some(State::Down));
        assert_eq!(serde_json::to_string(&event).unwrap(), line);
    }
}
