//! What `eval`, `tune`, `papers` and `run` found, for people.

pub mod eval;
pub mod papers;
pub mod simulation;
pub mod sweep;
pub mod tune;
