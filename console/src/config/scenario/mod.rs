//! What a scenario adds to a config: nodes to play, a script, and expectations.

pub mod builtin;
mod expect;
pub mod expectation;
pub mod nodes;
pub mod plan;
pub mod script;
pub mod tables;
