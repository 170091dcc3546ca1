//! What a scenario adds to a config: nodes to play, a script, and expectations.

pub mod builtin;
mod expect;
pub mod expectation;
mod faults;
pub mod layout;
pub mod nodes;
pub mod plan;
pub mod script;
pub mod tables;
