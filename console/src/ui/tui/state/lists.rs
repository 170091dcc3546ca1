//! Moves a cursor through a list, and toggles names in a set.

use std::collections::BTreeSet;

use qualm_common::model::id::Name;

/// Where a cursor lands in a list of `len`, which must not be empty. One that was nowhere starts at the top.
pub fn stepped(from: Option<usize>, by: isize, len: usize) -> usize {
    let landed = from.map_or(0, |from| from.saturating_add_signed(by));
    landed.min(len.saturating_sub(1))
}

/// Adds all the names, or removes them if all are in the set already.
pub fn toggle_all(set: &mut BTreeSet<Name>, names: Vec<Name>) {
    if names.iter().all(|name| set.contains(name)) {
        for name in &names {
            set.remove(name);
        }
    } else {
        set.extend(names);
    }
}
