//! The outages that a hub was away for. Alerts look only at the present, so they may have missed these.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::diagnosis::{Diagnosis, Finding};
use crate::model::event::{Event, EventKind, WallTime};
use crate::model::id::Name;
use crate::time::Span;

/// This bounds what is kept for a reader that never comes, as in a console.
const MAX_ENDED: usize = 200_000;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum OutageSubject {
    Node(Name),
    Group(Name),
}

/// A time for which a node was `down`, or a group untrusted.
#[derive(Clone, Debug, PartialEq)]
pub struct EndedOutage {
    pub subject: OutageSubject,
    pub began: WallTime,
    pub ended: WallTime,
    /// How much of the outage came after any maintenance.
    pub unmuted: Span,
    pub finding: Finding,
    pub injected: bool,
    /// This is false if the outage ended only because the node was forgotten.
    pub has_recovered: bool,
}

struct OpenOutage {
    began: WallTime,
    host: Option<Name>,
    finding: Finding,
    injected: bool,
}

/// Follows events in order.
#[derive(Default)]
pub struct MissedOutages {
    open: BTreeMap<OutageSubject, OpenOutage>,
    ended: Vec<EndedOutage>,
    maintained_until: BTreeMap<Name, WallTime>,
    /// Outages that began after this time were watched whole, and are not kept.
    away_until: Option<WallTime>,
}

impl MissedOutages {
    pub(super) fn note_absence(&mut self, until: WallTime) {
        self.away_until = Some(until);
    }

    pub(super) fn maintain(&mut self, node: &Name, until: WallTime) {
        self.maintained_until.insert(node.clone(), until);
    }

    pub(super) fn follow(&mut self, event: &Event) {
        let subject = match (event.node(), event.group()) {
            (Some(node), _) => OutageSubject::Node(node.clone()),
            (None, Some(group)) => OutageSubject::Group(group.clone()),
            (None, None) => return,
        };
        match event.kind() {
            // The outage of a host stands for those of its services.
            _ if event.diagnosis() == Some(Diagnosis::HostDown) => {}
            EventKind::Down | EventKind::Untrusted => {
                self.open.entry(subject).or_insert_with(|| OpenOutage {
                    began: event.time,
                    host: event.host().cloned(),
                    finding: event.finding(),
                    injected: event.injected(),
                });
            }
            EventKind::Diagnosis => {
                if let Some(open) = self.open.get_mut(&subject) {
                    open.finding = event.finding();
                }
            }
            EventKind::Up
            | EventKind::Suspect
            | EventKind::Conflict
            | EventKind::Left
            | EventKind::Trusted => self.end(subject, event.time, true),
            EventKind::Forgotten => {
                self.end(subject, event.time, false);
                if let Some(node) = event.node() {
                    self.maintained_until.remove(node);
                }
            }
            _ => {}
        }
        if let (Some(node), Some(length)) = (event.node(), event.maintenance()) {
            self.maintain(node, event.time.after(length));
        }
    }

    fn end(&mut self, subject: OutageSubject, ended: WallTime, has_recovered: bool) {
        let Some(open) = self.open.remove(&subject) else {
            return;
        };
        if Some(open.began) > self.away_until || self.ended.len() >= MAX_ENDED {
            return;
        }
        let node = match &subject {
            OutageSubject::Node(node) => Some(node),
            OutageSubject::Group(_) => None,
        };
        let maintained = node.into_iter().chain(&open.host);
        let muted_until = maintained.filter_map(|name| self.maintained_until.get(name));
        let unmuted_from = muted_until.fold(open.began, |latest, &until| latest.max(until));
        self.ended.push(EndedOutage {
            subject,
            began: open.began,
            ended,
            unmuted: ended.since(unmuted_from),
            finding: open.finding,
            injected: open.injected,
            has_recovered,
        });
    }

    pub(super) fn take_ended(&mut self) -> Vec<EndedOutage> {
        std::mem::take(&mut self.ended)
    }

    pub(super) fn drop_ended_before(&mut self, time: WallTime) {
        self.ended.retain(|outage| outage.ended > time);
    }

    /// For a story that stops short of the present, and so cannot tell how these ended.
    pub fn drop_open(&mut self) {
        self.open.clear();
    }

    /// Leaves out the subjects in `told`, and adds the others to it.
    pub fn keep_untold(&mut self, told: &mut BTreeSet<OutageSubject>) {
        self.open.retain(|subject, _| !told.contains(subject));
        self.ended.retain(|outage| !told.contains(&outage.subject));
        told.extend(self.open.keys().cloned());
        told.extend(self.ended.iter().map(|outage| outage.subject.clone()));
    }

    /// Takes over what was found in the monitors' accounts, which reach up to about `now`.
    pub(super) fn absorb(
        &mut self,
        mut earlier: Self,
        now: WallTime,
        is_well: impl Fn(&OutageSubject) -> bool,
    ) {
        let recovered: Vec<_> = earlier
            .open
            .keys()
            .filter(|subject| is_well(subject))
            .cloned()
            .collect();
        for subject in recovered {
            earlier.end(subject, now, true);
        }
        self.away_until = self.away_until.max(earlier.away_until);
        self.open.extend(earlier.open);
        self.ended.extend(earlier.ended);
    }
}
