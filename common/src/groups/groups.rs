//! All the groups of one engine or hub, kept up to date as nodes come, go and change state.

use std::collections::BTreeSet;

use super::group::{Group, Seat};
use crate::model::event::State;
use crate::model::group::{GroupSpec, Member, Seating, SubsetSpec, Weight};
use crate::model::id::{Labels, Name, NodeId};
use crate::model::view::GroupStatus;
use crate::text::nearest;
use crate::time::{Moment, Span};

/// Groups are known by their index in the specs.
#[derive(Clone, Debug)]
pub struct Groups {
    specs: Vec<GroupSpec>,
    groups: Vec<Group>,
    /// By [`NodeId`].
    nodes: Vec<Option<Node>>,
    settled: bool,
    touched: BTreeSet<usize>,
}

#[derive(Clone, Debug)]
struct Node {
    name: Name,
    failed: bool,
    /// As (group, subset).
    places: Vec<(usize, usize)>,
}

impl Groups {
    pub fn new(specs: &[GroupSpec], now: Moment) -> Self {
        Self {
            specs: specs.to_vec(),
            groups: specs.iter().map(|spec| Group::new(spec, now)).collect(),
            nodes: Vec::new(),
            settled: false,
            touched: (0..specs.len()).collect(),
        }
    }

    /// After a reload, carries over the scores and last reported result of the groups that kept their name.
    pub fn inherit(&mut self, old: &Self) {
        self.settled = old.settled;
        for (index, group) in self.groups.iter_mut().enumerate() {
            if let Ok(before) = old.find(&self.specs[index].name) {
                group.reported = old.groups[before].reported;
                group.ledger = old.groups[before].ledger.clone();
                group.ledger.excuse();
            }
            self.touched.insert(index);
        }
    }

    /// With any changes made since they were given.
    pub fn specs(&self) -> &[GroupSpec] {
        &self.specs
    }

    /// Call again when the labels change. The node is unseen in each group that it newly joins.
    pub fn admit(&mut self, now: Moment, id: NodeId, name: &Name, labels: &Labels) {
        let slot = id.0 as usize;
        if self.nodes.len() <= slot {
            self.nodes.resize(slot + 1, None);
        }
        let failed = self.nodes[slot].as_ref().is_some_and(|node| node.failed);
        let former = self.unseat(id);
        let mut places = Vec::new();
        for (index, group) in self.groups.iter_mut().enumerate() {
            let claims: Vec<_> = group.seating.seats(name, labels).take(2).collect();
            let Some(&(subset, factor)) = claims.first() else {
                continue;
            };
            let before = former.iter().find(|&&(group, _)| group == index);
            let seat = Seat {
                node: id,
                factor,
                shown: factor.as_f64(),
                state: before.map_or(State::Unseen, |(_, seat)| seat.state),
                absent: before.is_none_or(|(_, seat)| seat.absent),
                rival: claims.get(1).map(|&(rival, _)| rival),
            };
            group.subsets[subset].insert(name.clone(), seat);
            places.push((index, subset));
        }
        let left = former.iter().map(|&(group, _)| group);
        for group in left.chain(places.iter().map(|&(group, _)| group)) {
            self.reshaped(now, group);
        }
        self.nodes[slot] = Some(Node {
            name: name.clone(),
            failed,
            places,
        });
    }

    pub fn forget(&mut self, now: Moment, id: NodeId) {
        for (group, _) in self.unseat(id) {
            self.reshaped(now, group);
        }
    }

    /// `state_for` gives the node's state in the eyes of a group's detector.
    pub fn set(&mut self, now: Moment, id: NodeId, state_for: impl Fn(usize) -> State) {
        self.update(now, id, |group, failed, seat| {
            seat.state = state_for(group);
            seat.absent = is_absent(failed, seat);
        });
    }

    /// The truth: whether an injected fault has put the node out of reach.
    pub fn set_failed(&mut self, now: Moment, id: NodeId, failed: bool) {
        if let Some(Some(node)) = self.nodes.get_mut(id.0 as usize) {
            node.failed = failed;
        }
        self.update(now, id, |_, failed, seat| {
            seat.absent = is_absent(failed, seat);
        });
    }

    /// The node's silence was an outage or a restart, so that groups which it left untrusted were right.
    ///
    /// Call before setting it up again.
    pub fn excuse(&mut self, id: NodeId) {
        for group in self.groups_of(id).collect::<Vec<_>>() {
            self.groups[group].ledger.excuse();
        }
    }

    /// Ends the first seconds, in which unseen nodes get the benefit of the doubt.
    pub fn settle(&mut self, now: Moment) {
        self.settled = true;
        for group in 0..self.groups.len() {
            self.reshaped(now, group);
        }
    }

    /// The groups whose result is not what it was at the last call.
    pub fn take_changes(&mut self) -> Vec<(usize, Option<bool>)> {
        let mut changes = Vec::new();
        while let Some(index) = self.touched.pop_first() {
            let trusted = self.trusted(index);
            if std::mem::replace(&mut self.groups[index].reported, trusted) != trusted {
                changes.push((index, trusted));
            }
        }
        changes
    }

    /// None while the result hangs on nodes that nobody can judge.
    pub fn trusted(&self, group: usize) -> Option<bool> {
        self.groups[group].trusted(self.settled)
    }

    /// What a perfect detector would say.
    pub fn truly_trusted(&self, group: usize) -> bool {
        self.groups[group].truly_trusted()
    }

    pub fn groups_of(&self, id: NodeId) -> impl Iterator<Item = usize> {
        let node = self.nodes.get(id.0 as usize).into_iter().flatten();
        node.flat_map(|node| &node.places).map(|&(group, _)| group)
    }

    /// `subset` counts from 0. A refused change leaves everything as it was.
    pub fn set_threshold(
        &mut self,
        now: Moment,
        group: &Name,
        subset: usize,
        threshold: &str,
    ) -> Result<(), String> {
        let index = self.find(group)?;
        let subsets = &mut self.specs[index].subsets;
        let count = subsets.len();
        let spec = subsets.get_mut(subset);
        let spec = spec.ok_or_else(|| format!("group {group} has only {count} subsets"))?;
        let changed = SubsetSpec {
            threshold: threshold.parse()?,
            ..spec.clone()
        };
        let live = &mut self.groups[index].subsets[subset];
        check_reach(&changed, live.total())?;
        live.set_threshold(changed.threshold);
        *spec = changed;
        self.reshaped(now, index);
        Ok(())
    }

    /// A refused change leaves everything as it was.
    pub fn set_factor(
        &mut self,
        now: Moment,
        group: &Name,
        node: &Name,
        factor: &str,
    ) -> Result<(), String> {
        let (index, factor) = (self.find(group)?, Weight::factor(factor)?);
        let subsets = self.groups[index].subsets.iter_mut();
        let (seat, live, spec) = subsets
            .zip(&mut self.specs[index].subsets)
            .find_map(|(live, spec)| Some((*live.seat(node)?, live, spec)))
            .ok_or_else(|| format!("{node} is not a member of group {group}"))?;
        check_reach(spec, live.total() - seat.factor + factor)?;
        spec.members.retain(|m| m.nodes.as_str() != node.as_str());
        spec.members.push(Member {
            nodes: node.clone().into(),
            factor,
        });
        let changed = Seat {
            factor,
            shown: factor.as_f64(),
            ..seat
        };
        live.insert(node.clone(), changed);
        self.groups[index].seating = Seating::new(&self.specs[index]);
        self.reshaped(now, index);
        Ok(())
    }

    /// `timeout_of` gives a node's timeout under a group's detector.
    pub fn status(
        &self,
        now: Moment,
        timeout_of: impl Fn(usize, NodeId) -> Span,
    ) -> Vec<GroupStatus> {
        let groups = self.groups.iter().zip(&self.specs).enumerate();
        groups
            .map(|(index, (group, spec))| {
                group.status(spec, now, self.settled, |node| timeout_of(index, node))
            })
            .collect()
    }

    fn find(&self, group: &Name) -> Result<usize, String> {
        let names = || self.specs.iter().map(|spec| spec.name.as_str());
        let found = names().position(|name| name == group.as_str());
        found.ok_or_else(|| match nearest(group, names()) {
            Some(near) => format!("there is no group {group}: the nearest is {near}"),
            None => "no groups are configured".to_owned(),
        })
    }

    fn unseat(&mut self, id: NodeId) -> Vec<(usize, Seat)> {
        let Some(node) = self.nodes.get_mut(id.0 as usize).and_then(Option::take) else {
            return Vec::new();
        };
        let seats = node.places.into_iter().filter_map(|(group, subset)| {
            let seat = self.groups[group].subsets[subset].remove(&node.name)?;
            Some((group, seat))
        });
        seats.collect()
    }

    fn update(&mut self, now: Moment, id: NodeId, change: impl Fn(usize, bool, &mut Seat)) {
        let Some(Some(node)) = self.nodes.get(id.0 as usize) else {
            return;
        };
        for &(index, subset) in &node.places {
            let group = &mut self.groups[index];
            group.subsets[subset].update(&node.name, |seat| change(index, node.failed, seat));
            group.review(now, self.settled);
            self.touched.insert(index);
        }
    }

    /// Members or thresholds changed, so a doubt that began before says nothing about the detector.
    fn reshaped(&mut self, now: Moment, index: usize) {
        let group = &mut self.groups[index];
        group.ledger.excuse();
        group.review(now, self.settled);
        self.touched.insert(index);
    }
}

/// A failed node stays absent until it is heard again, since recovering takes time too.
fn is_absent(failed: bool, seat: &Seat) -> bool {
    failed
        || matches!(seat.state, State::Unseen | State::Left)
        || (seat.absent && !seat.state.counts())
}

/// Where more nodes may yet match a pattern, a shortfall is only a warning.
fn check_reach(subset: &SubsetSpec, total: Weight) -> Result<(), String> {
    match subset.shortfall(total) {
        Some(reason) if !subset.is_open() => Err(reason),
        _ => Ok(()),
    }
}
