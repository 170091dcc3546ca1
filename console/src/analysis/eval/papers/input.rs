//! The traces that the experiments run on.

use std::path::PathBuf;

use serde::Serialize;

use crate::analysis::trace::Trace;

/// A trace, and the file that it came from.
pub struct Input {
    pub path: PathBuf,
    pub trace: Trace,
}

/// Says which input a result is about.
#[derive(Debug, Serialize)]
pub struct Origin {
    #[serde(skip)]
    pub title: String,
    file: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    node: Option<String>,
}

impl Input {
    pub fn origin(&self) -> Origin {
        Origin {
            title: self.trace.title(&self.path),
            file: self.path.display().to_string(),
            node: self.trace.node.clone(),
        }
    }
}
