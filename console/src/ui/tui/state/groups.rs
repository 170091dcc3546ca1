//! The cursor among the groups' members, and what-if.

use std::collections::BTreeSet;

use qualm_common::groups::what_if;
use qualm_common::model::id::Name;
use qualm_common::model::view::{GroupStatus, MemberStatus, Status, SubsetStatus};

use super::nodes::toggle_all;
use super::{App, stepped};

/// One subset of one group.
#[derive(Clone, Debug, PartialEq)]
pub struct Place {
    pub group: Name,
    pub subset: usize,
}

#[derive(Default)]
pub struct Groups {
    /// Which of its subsets the cursor is in, for a node that is in several groups.
    pub place: Option<Place>,
    /// The nodes that what-if takes to have failed.
    pub supposed: BTreeSet<Name>,
    imagined: Vec<GroupStatus>,
}

impl Groups {
    pub(super) fn imagine(&mut self, status: &Status) {
        self.imagined.clear();
        if !self.supposed.is_empty() {
            let has_failed = |name: &Name| self.supposed.contains(name);
            let groups = status.groups.iter();
            self.imagined = groups.map(|group| what_if(group, has_failed)).collect();
        }
    }
}

/// A member with its group and the number of its subset.
#[derive(Clone, Copy)]
pub struct Seat<'a> {
    pub group: &'a GroupStatus,
    pub subset: usize,
    pub member: &'a MemberStatus,
}

impl<'a> Seat<'a> {
    pub fn place(self) -> Place {
        Place {
            group: self.group.name.clone(),
            subset: self.subset,
        }
    }

    pub fn subset(self) -> &'a SubsetStatus {
        &self.group.subsets[self.subset]
    }
}

impl App {
    /// As they are, or as what-if has them.
    pub fn shown_groups(&self) -> &[GroupStatus] {
        if self.groups.supposed.is_empty() {
            &self.status.groups
        } else {
            &self.groups.imagined
        }
    }

    fn seats(&self) -> impl Iterator<Item = Seat<'_>> {
        self.shown_groups().iter().flat_map(|group| {
            let subsets = group.subsets.iter().enumerate();
            subsets.flat_map(move |(subset, SubsetStatus { members, .. })| {
                members.iter().map(move |member| Seat {
                    group,
                    subset,
                    member,
                })
            })
        })
    }

    /// The selected node's.
    pub fn seat(&self) -> Option<Seat<'_>> {
        let selected = self.nodes.selected.as_ref()?;
        let own = self.seats().filter(|seat| seat.member.name == *selected);
        own.min_by_key(|seat| Some(seat.place()) != self.groups.place)
    }

    pub(super) fn step_among_members(&mut self, by: isize) {
        let seats: Vec<Seat> = self.seats().collect();
        let here = self.seat().and_then(|here| {
            let mut seats = seats.iter();
            seats.position(|seat| std::ptr::eq(seat.member, here.member))
        });
        if let Some(seat) = seats.get(stepped(here, by, seats.len())) {
            let (place, name) = (seat.place(), seat.member.name.clone());
            self.groups.place = Some(place);
            self.nodes.selected = Some(name);
        }
    }

    pub(super) fn subset_of_selected(&self) -> Vec<Name> {
        let members = self.seat().into_iter().flat_map(|s| &s.subset().members);
        members.map(|member| member.name.clone()).collect()
    }

    pub(super) fn toggle_what_if(&mut self) {
        let targets = self.targets();
        toggle_all(&mut self.groups.supposed, targets);
        self.groups.imagine(&self.status);
    }
}
