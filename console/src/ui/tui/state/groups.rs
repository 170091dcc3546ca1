//! The cursor among the groups' members, and what-if.

use std::collections::BTreeSet;

use qualm_common::groups::what_if;
use qualm_common::model::id::Name;
use qualm_common::model::view::{GroupStatus, MemberStatus, Status, SubsetStatus};

/// One subset of one group.
#[derive(Clone, Debug, PartialEq)]
pub struct SubsetId {
    pub group: Name,
    pub subset: usize,
}

impl SubsetId {
    pub fn of(group: &GroupStatus, subset: usize) -> Self {
        let group = group.name.clone();
        Self { group, subset }
    }
}

#[derive(Default)]
pub struct Groups {
    /// Which of its subsets the cursor is in, for a node that is in several groups.
    pub place: Option<SubsetId>,
    /// The nodes that what-if takes to have failed.
    pub supposed: BTreeSet<Name>,
    /// The groups as they would be without those nodes.
    pub(super) what_if: Vec<GroupStatus>,
}

impl Groups {
    pub(super) fn apply_what_if(&mut self, status: &Status) {
        self.what_if.clear();
        if !self.supposed.is_empty() {
            let has_failed = |name: &Name| self.supposed.contains(name);
            let groups = status.groups.iter();
            self.what_if = groups.map(|group| what_if(group, has_failed)).collect();
        }
    }
}

/// A member with its group and the number of its subset.
#[derive(Clone, Copy)]
pub struct Membership<'a> {
    pub group: &'a GroupStatus,
    pub subset: usize,
    pub member: &'a MemberStatus,
}

impl<'a> Membership<'a> {
    pub fn place(self) -> SubsetId {
        SubsetId::of(self.group, self.subset)
    }

    pub fn subset(self) -> &'a SubsetStatus {
        &self.group.subsets[self.subset]
    }
}
