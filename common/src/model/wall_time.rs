//! The time of day.

use std::fmt;
use std::str::FromStr;

use crate::text::serde_as_text;
use crate::time::{Moment, Span};

/// Milliseconds since the Unix epoch, written as RFC 3339. It is only shown: no verdict depends on it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct WallTime(pub i64);

impl WallTime {
    pub fn timestamp(self) -> jiff::Timestamp {
        jiff::Timestamp::from_millisecond(self.0).unwrap_or_default()
    }

    pub fn after(self, span: Span) -> Self {
        self.carried(Moment::ZERO, Moment::ZERO + span)
    }

    /// This is zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Span {
        Span::from_millis(self.0.saturating_sub(earlier.0).max(0) as u64)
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

impl FromStr for WallTime {
    type Err = jiff::Error;

    fn from_str(text: &str) -> Result<Self, jiff::Error> {
        text.parse::<jiff::Timestamp>().map(Self::from)
    }
}

serde_as_text!(WallTime);
