//! The papers' experiments, as far as they can be rerun without the papers' data. The types that
//! derive `Serialize` are the output of `papers --json`.

pub mod gillen;
pub mod impact;
pub mod lafd;
pub mod lazy;
pub mod satzger;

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
    fn origin(&self) -> Origin {
        Origin {
            title: self.trace.title(&self.path),
            file: self.path.display().to_string(),
            node: self.trace.node.clone(),
        }
    }
}

#[derive(Debug, Serialize)]
pub struct Findings {
    pub satzger: Vec<satzger::Experiment>,
    pub lafd: Vec<lafd::Coverage>,
    pub gillen: gillen::Findings,
    pub lazy: Vec<lazy::Adaptation>,
    /// None if the inputs are too short to stand in for nine sites.
    pub impact: Option<impact::Findings>,
}
