//! Why a node was suspected, worked out from the evidence alone.
//!
//! The log, the link and HTTP carry these types as JSON, so their fields and variants are frozen.

mod episode;
mod evidence;
mod incident;
mod kind;
#[cfg(test)]
mod tests;

pub use episode::{Episode, episodes};
pub use evidence::Evidence;
pub use incident::Incident;
pub use kind::Cause;

pub use crate::text::counted;
