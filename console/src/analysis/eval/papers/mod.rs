//! The papers' experiments, as far as they can be rerun without the papers' data. The types that
//! derive `Serialize` are the output of `papers --json`.

pub mod gillen;
pub mod impact;
pub mod input;
pub mod lafd;
pub mod lazy;
pub mod satzger;

use serde::Serialize;

#[derive(Debug, Serialize)]
pub struct Findings {
    pub satzger: Vec<satzger::Experiment>,
    pub lafd: Vec<lafd::Coverage>,
    pub gillen: gillen::Findings,
    pub lazy: Vec<lazy::Adaptation>,
    /// None if the inputs are too short to stand in for nine sites.
    pub impact: Option<impact::Findings>,
}
