//! States and the events that tell of them. Serialised, an [`Event`] is the public JSON line.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::model::cause::Cause;
use crate::model::fault::Fault;
use crate::model::id::Name;
use crate::model::tolerant;
use crate::time::{Moment, Span};

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(rename_all = "snake_case")]
pub enum State {
    #[default]
    Unseen,
    Up,
    Suspect,
    Down,
    Left,
    Conflict,
    Unknown,
}

impl State {
    pub const ALL: [Self; 7] = [
        Self::Unseen,
        Self::Up,
        Self::Suspect,
        Self::Down,
        Self::Left,
        Self::Conflict,
        Self::Unknown,
    ];

    pub fn name(self) -> &'static str {
        EventKind::from(self).name()
    }

    /// Whether the node adds its impact factor to its groups.
    pub fn counts(self) -> bool {
        matches!(self, Self::Up | Self::Suspect | Self::Conflict)
    }

    /// Whether it is trouble at once. `unseen` and `left` are so only for an expected node, after a grace period.
    pub fn is_trouble(self) -> bool {
        matches!(self, Self::Down | Self::Unknown | Self::Conflict)
    }
}

impl tolerant::Fallback for State {
    const UNKNOWN: Self = Self::Unknown;
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EventKind {
    Unseen,
    Up,
    Suspect,
    Down,
    Left,
    Conflict,
    Unknown,
    Restarted,
    /// An injected fault began, ended or was refused; `phase` says which.
    Fault,
    /// A node's adaptive threshold grew or was reset, or a group's threshold or factor was changed.
    Threshold,
    /// The monitor itself stalled or overflowed.
    Stall,
    Trusted,
    Untrusted,
    /// A group's result hangs on nodes that no monitor can judge.
    Undetermined,
    /// The monitor has been unable to judge for over 5 s.
    Blind,
    /// The monitor can judge again.
    Sighted,
    Forgotten,
    Maintenance,
    Reloaded,
    /// Anything else that an operator should know, such as refused datagrams or a lost link.
    Warning,
}

impl EventKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Unseen => "unseen",
            Self::Up => "up",
            Self::Suspect => "suspect",
            Self::Down => "down",
            Self::Left => "left",
            Self::Conflict => "conflict",
            Self::Unknown => "unknown",
            Self::Restarted => "restarted",
            Self::Fault => "fault",
            Self::Threshold => "threshold",
            Self::Stall => "stall",
            Self::Trusted => "trusted",
            Self::Untrusted => "untrusted",
            Self::Undetermined => "undetermined",
            Self::Blind => "blind",
            Self::Sighted => "sighted",
            Self::Forgotten => "forgotten",
            Self::Maintenance => "maintenance",
            Self::Reloaded => "reloaded",
            Self::Warning => "warning",
        }
    }

    pub fn state(self) -> Option<State> {
        State::ALL.into_iter().find(|&state| self == state.into())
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

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    pub time: WallTime,
    /// From the session's start to the deadline or arrival that caused it.
    pub t_ms: f64,
    pub event: EventKind,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub node: Option<Name>,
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
    /// An injected fault was at work.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub injected: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[serde(deserialize_with = "tolerant::optional")]
    pub fault: Option<Fault>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[serde(deserialize_with = "tolerant::optional")]
    pub phase: Option<Phase>,
    /// Who asked for it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin: Option<String>,
    /// The rest, in plain words.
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
            group: None,
            from: None,
            silence_ms: None,
            cause: None,
            injected: false,
            fault: None,
            phase: None,
            origin: None,
            detail: None,
        }
    }

    pub fn at(&self) -> Moment {
        Moment::ZERO + Span::from_millis_f64(self.t_ms)
    }
}

/// Milliseconds since the Unix epoch, written as RFC 3339. For display only: no verdict depends on it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct WallTime(pub i64);

impl WallTime {
    pub fn timestamp(self) -> jiff::Timestamp {
        jiff::Timestamp::from_millisecond(self.0).unwrap_or_default()
    }

    /// What a clock that read `self` at `then` reads at `at`.
    pub fn carried(self, then: Moment, at: Moment) -> Self {
        let millis = |moment: Moment| (moment.as_micros() / 1_000) as i64;
        Self(self.0.saturating_add(millis(at) - millis(then)))
    }
}

impl From<jiff::Timestamp> for WallTime {
    fn from(timestamp: jiff::Timestamp) -> Self {
        Self(timestamp.as_millisecond())
    }
}

impl fmt::Display for WallTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.3}", self.timestamp())
    }
}

impl Serialize for WallTime {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for WallTime {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let parsed = String::deserialize(deserializer)?.parse::<jiff::Timestamp>();
        parsed.map(Self::from).map_err(de::Error::custom)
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
