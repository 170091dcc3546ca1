//! Words for incidents, alone and together.

use std::collections::BTreeSet;

use crate::model::cause::{Cause, Episode, Incident};
use crate::model::id::Name;
use crate::text::{counted, rounded_ms, some_of};

const NAMES_SHOWN: usize = 5;

/// Says that a hub lost a monitor, that the monitor missed these hosts, or both.
pub fn monitor_trouble(was_lost: bool, unheard: &BTreeSet<Name>) -> String {
    let missed = format!(
        "it did not hear {} that another monitor heard: {}",
        counted(unheard.len() as u64, "host"),
        some_of(unheard, NAMES_SHOWN)
    );
    if !was_lost {
        missed
    } else if unheard.is_empty() {
        "the hub had no votes from it".to_owned()
    } else {
        format!("the hub had no votes from it, and {missed}")
    }
}

impl Incident {
    /// What happened and how that is known, without a capital or a final full stop.
    pub fn explanation(&self) -> String {
        match (&self.monitor, &self.node) {
            (Some(monitor), Some(_)) => format!("{} (as {monitor} saw it)", self.account()),
            _ => self.account(),
        }
    }

    fn account(&self) -> String {
        if self.is_of_a_lost_monitor() {
            return self.finding.detail.clone().unwrap_or_default();
        }
        let found = self.finding.sentence("it").or(self.finding.detail.clone());
        match (found, self.cause) {
            (None, _) => self.cause_with_facts(),
            (Some(found), Cause::Restart) if self.host.is_some() => {
                format!("{found}. A new process took its place")
            }
            (Some(found), _) if self.host.is_some() => found,
            (Some(found), cause) if self.evidence.is_of_a_target && cause != Cause::Observer => {
                found
            }
            (Some(found), _) => format!("{found}. By its beats, {}", self.cause_with_facts()),
        }
    }

    fn cause_with_facts(&self) -> String {
        let mut facts = self.evidence.facts();
        if facts.is_empty() {
            return self.cause.phrase().to_owned();
        }
        // What decided the cause comes first.
        facts.sort_by_key(|&(supports, _)| supports != self.cause);
        let facts: Vec<_> = facts.into_iter().map(|(_, fact)| fact).collect();
        format!("{}: {}", self.cause.phrase(), facts.join("; "))
    }
}

impl Episode<'_> {
    /// A node's name, "3 nodes" or "the monitor".
    pub fn subject(&self) -> String {
        match (self.incidents.len(), &self.first().node) {
            (1, Some(node)) => node.to_string(),
            (1, None) => match &self.first().monitor {
                Some(monitor) => format!("monitor {monitor}"),
                None => "the monitor".to_owned(),
            },
            (count, _) => format!("{count} nodes"),
        }
    }

    /// How far it went, such as "down, silent for 930ms".
    pub fn outcome(&self) -> String {
        let (first, length) = (self.first(), rounded_ms(self.silence_ms()));
        match (&first.node, first.down) {
            (None, _) if !first.unheard.is_empty() => format!("cut off for {length}"),
            (None, _) if first.is_of_a_lost_monitor() => format!("out of reach for {length}"),
            (None, _) if first.evidence.observer_drops > 0 => "overflowed".to_owned(),
            (None, _) => format!("stalled for {length}"),
            (Some(_), true) if first.host.is_some() => format!("down, unwell for {length}"),
            (Some(_), false) if first.host.is_some() => format!("suspect for {length}"),
            (Some(_), true) => format!("down, silent for {length}"),
            (Some(_), false) => format!("suspect, silent for {length}"),
        }
    }

    /// Does as [`Incident::explanation`], for all its nodes at once.
    pub fn explanation(&self, beating: usize) -> String {
        if let [only] = self.incidents[..] {
            return only.explanation();
        }
        if self.may_be_cut_off(beating) {
            let cut_off = "every node fell silent together, so the observer may";
            return match self.cause() {
                Cause::Silent => format!("{cut_off} be cut off"),
                cause => format!("{cut_off} have been cut off: {}", cause.phrase()),
            };
        }
        if let Some(diagnosis) = self.diagnosis() {
            let predicate = diagnosis.predicate();
            return format!("{} fell silent together: each {predicate}", self.names());
        }
        let cause = match self.cause() {
            Cause::HostStall => "their hosts stalled",
            Cause::PathDelay => "the path delayed their beats",
            Cause::Restart => "their agents restarted",
            Cause::Silent => "they are still silent",
            other => other.phrase(),
        };
        let is_mixed = self
            .incidents
            .iter()
            .any(|incident| incident.cause != self.first().cause);
        let mostly = if is_mixed { "for the most part, " } else { "" };
        format!("{} fell silent together: {mostly}{cause}", self.names())
    }

    fn names(&self) -> String {
        let nodes = self
            .incidents
            .iter()
            .filter_map(|incident| incident.node.as_deref());
        let mut names: Vec<_> = nodes.collect();
        names.sort_unstable();
        match names.split_at(names.len().saturating_sub(1).min(NAMES_SHOWN)) {
            (shown, [last]) => format!("{} and {last}", shown.join(", ")),
            (shown, rest) => format!("{} and {} more", shown.join(", "), rest.len()),
        }
    }
}
