//! A fault or a command reaches every monitor of its node, but is one event.

use std::collections::BTreeMap;

use super::source::SourceId;
use crate::model::event::{Event, EventKind, Phase};
use crate::model::id::Name;
use crate::time::{Moment, Span};

/// Two sources that tell the same thing further apart than this mean two things.
const SAME_TIME: Span = Span::from_secs(5);
/// A source's backlog may bring its copy this late.
const KEPT_FOR: Span = Span::from_secs(300);
const KEPT_PER_NODE: usize = 32;

struct Told {
    at: Moment,
    what: (EventKind, Option<Phase>, Option<&'static str>),
    by: Vec<SourceId>,
}

#[derive(Default)]
pub struct Repeats(BTreeMap<Name, Vec<Told>>);

impl Repeats {
    /// False if another source has already told of it.
    pub fn is_news(&mut self, at: Moment, source: SourceId, node: &Name, event: &Event) -> bool {
        let change = event.fault_change();
        let fault = change
            .and_then(|change| change.fault)
            .map(|fault| fault.kind.name());
        let what = (event.kind(), change.and_then(|change| change.phase), fault);
        let told = self.0.entry(node.clone()).or_default();
        let earlier = told.iter_mut().find(|told| {
            let apart = at.since(told.at).max(told.at.since(at));
            told.what == what && apart < SAME_TIME && !told.by.contains(&source)
        });
        if let Some(earlier) = earlier {
            earlier.by.push(source);
            return false;
        }
        if told.len() == KEPT_PER_NODE {
            told.remove(0);
        }
        let by = vec![source];
        told.push(Told { at, what, by });
        true
    }

    pub fn expire(&mut self, now: Moment) {
        self.0.retain(|_, told| {
            told.retain(|told| now.since(told.at) < KEPT_FOR);
            !told.is_empty()
        });
    }
}
