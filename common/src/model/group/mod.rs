//! An Impact group as the operator defined it.

mod selector;
mod spec;
mod weight;

pub use selector::Selector;
pub use spec::{Flaw, GroupSpec, Member, SubsetSpec};
pub(crate) use spec::{Seating, overlap};
pub use weight::{Threshold, Weight};
