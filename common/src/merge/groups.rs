//! Groups at a hub: its own if it has any, and otherwise those of its sources.

use super::{Merge, rule};
use crate::groups::Groups;
use crate::model::event::EventKind;
use crate::model::group::GroupSpec;
use crate::model::id::{Name, NodeId};
use crate::model::input::Command;
use crate::model::settings::MAX_DETECTORS;
use crate::time::Moment;

impl Merge {
    /// Whether a change to a group belongs at the sources too.
    pub fn borrows_groups(&self) -> bool {
        self.configured.groups.is_empty()
    }

    /// Carries out a change to a threshold or a factor. None if the hub judges no groups.
    pub fn adjust(
        &mut self,
        now: Moment,
        command: &Command,
        origin: &str,
    ) -> Option<Result<String, String>> {
        let (group, done, outcome) = match command {
            _ if self.mirrors => return None,
            Command::SetThreshold {
                group,
                subset,
                threshold,
            } => (
                group,
                format!(
                    "the threshold of subset {} is now {threshold}",
                    subset.saturating_add(1)
                ),
                self.groups.set_threshold(now, group, *subset, threshold),
            ),
            Command::SetFactor {
                group,
                node,
                factor,
            } => (
                group,
                format!("the factor of {node} is now {factor}"),
                self.groups.set_factor(now, group, node, factor),
            ),
            _ => return None,
        };
        if outcome.is_ok() {
            self.tell(now, EventKind::Threshold, |event| {
                event.group = Some(group.clone());
                event.origin = Some(origin.to_owned());
                event.detail = Some(done.clone());
            });
            self.report_groups(now);
        }
        Some(outcome.map(|()| format!("{group}: {done}")))
    }

    fn groups_in_force(&self) -> Vec<GroupSpec> {
        if self.mirrors || !self.borrows_groups() {
            return self.configured.groups.clone();
        }
        let mut specs: Vec<GroupSpec> = Vec::new();
        let abouts = self.sources.values().flat_map(|source| &source.about);
        for spec in abouts.flat_map(|about| &about.groups) {
            if specs.iter().all(|taken| taken.name != spec.name) {
                specs.push(spec.clone());
            }
        }
        specs
    }

    /// A source has said what it runs.
    pub(super) fn adopt(&mut self, now: Moment) {
        if self.groups_in_force() == self.settings.groups {
            return self.map_detectors();
        }
        let started = self.settle_at.is_none();
        self.regroup(now);
        if started {
            self.say(
                now,
                EventKind::Reloaded,
                "the monitors' groups changed".to_owned(),
            );
        }
    }

    pub(super) fn regroup(&mut self, now: Moment) {
        self.settings = self.configured.clone();
        self.settings.groups = self.groups_in_force();
        let detectors = &mut self.settings.detectors;
        for spec in self
            .settings
            .groups
            .iter()
            .flat_map(|group| &group.detector)
        {
            if !detectors.contains(spec) && detectors.len() < MAX_DETECTORS {
                detectors.push(spec.clone());
            }
        }
        self.map_detectors();
        self.reseat_everyone(now);
        if !self.is_gathering() {
            self.judge_all(now);
        }
    }

    fn reseat_everyone(&mut self, now: Moment) {
        let old = std::mem::replace(&mut self.groups, Groups::new(&self.settings.groups, now));
        for id in self.roster.ids() {
            self.roster.get_mut(id).expected = false;
            self.seat(now, id);
        }
        let members = self.settings.groups.iter().flat_map(GroupSpec::named_nodes);
        let expected: Vec<Name> = members.chain(&self.settings.expected).cloned().collect();
        expected.iter().for_each(|name| self.expect(now, name));
        self.groups.inherit(&old);
        let unwanted = self.roster.iter();
        let unwanted = unwanted.filter(|(_, n)| !n.expected && !n.heard && n.ballots.is_empty());
        for id in unwanted.map(|(id, _)| id).collect::<Vec<_>>() {
            self.dismiss(now, id, None);
        }
    }

    fn map_detectors(&mut self) {
        let own: Vec<_> = self
            .settings
            .detectors
            .iter()
            .map(|d| d.resolved())
            .collect();
        for source in self.sources.values_mut() {
            let theirs = source.about.iter().flat_map(|about| &about.detectors);
            let bit = |spec| theirs.clone().take(MAX_DETECTORS).position(|t| t == spec);
            source.bits = own.iter().map(bit).collect();
        }
    }

    /// Its place among the hub's detectors. None means the verdict.
    pub(super) fn detector_of(&self, group: usize) -> Option<usize> {
        let spec = self.settings.groups[group].detector.as_ref()?;
        self.settings.detectors.iter().position(|own| own == spec)
    }

    pub(super) fn seat(&mut self, at: Moment, id: NodeId) {
        let node = self.roster.get(id);
        self.groups.admit(at, id, &node.name, &node.labels);
        self.weigh(at, id);
    }

    pub(super) fn weigh(&mut self, at: Moment, id: NodeId) {
        let node = self.roster.get(id);
        let state_in = |group| match self.detector_of(group) {
            Some(bit) => rule::under_detector(node.state, node.suspected_by >> bit & 1 == 1),
            None => node.state,
        };
        let groups = self.groups.groups_of(id);
        let states: Vec<_> = groups.map(|group| (group, state_in(group))).collect();
        let state = node.state;
        self.groups.set(at, id, |group| {
            let found = states.iter().find(|&&(index, _)| index == group);
            found.map_or(state, |&(_, state)| state)
        });
    }

    pub(super) fn report_groups(&mut self, at: Moment) {
        for (group, trusted) in self.groups.take_changes() {
            let name = self.settings.groups[group].name.clone();
            self.tell(at, EventKind::of_trust(trusted), |e| e.group = Some(name));
        }
    }
}
