//! Time of which a recording can say nothing.

use std::fmt;

use qualm_common::model::event::WallTime;
use serde::Serialize;

/// An end that is None is not known. Serialised, it is part of the output of `why --json`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Gap {
    pub from: Option<WallTime>,
    pub to: Option<WallTime>,
}

impl fmt::Display for Gap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.from, self.to) {
            (Some(from), Some(to)) => write!(f, "what happened from {from} to {to} is missing"),
            (Some(from), None) => write!(f, "what happened after {from} is missing"),
            (None, Some(to)) => write!(f, "what happened before {to} is missing"),
            (None, None) => f.write_str("nothing can be read"),
        }
    }
}
