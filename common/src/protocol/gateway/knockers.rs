//! Agents that have knocked and not yet joined. One that goes on knocking cannot hear the monitor.

use std::collections::BTreeMap;

use crate::model::id::Name;
use crate::protocol::wire::Header;
use crate::time::{Moment, Span};

/// Past this many, agents are still challenged, but a one-way path goes unreported.
const MAX_KNOCKERS: usize = 16_384;
const REPORT_EVERY: Span = Span::from_millis(900);
/// So that one recorded knock, played again, says nothing about its node.
const KNOCKS_BEFORE_REPORT: u32 = 3;
const FORGET_AFTER: Span = Span::from_secs(60);

pub(super) enum Knocking {
    Lately,
    InVain,
    Repeated,
}

struct Knocker {
    name: Name,
    counter: u64,
    knocks: u32,
    heard: Moment,
    report_at: Moment,
}

/// By incarnation and session.
#[derive(Default)]
pub(super) struct Knockers(BTreeMap<(u32, u32), Knocker>);

impl Knockers {
    pub fn hear(&mut self, at: Moment, header: Header, name: &Name) -> Knocking {
        let route = (header.sender, header.session);
        if self.0.len() >= MAX_KNOCKERS && !self.0.contains_key(&route) {
            return Knocking::Lately;
        }
        let knocker = self.0.entry(route).or_insert_with(|| Knocker {
            name: name.clone(),
            counter: 0,
            knocks: 0,
            heard: at,
            report_at: at + REPORT_EVERY,
        });
        // One node must not be able to use up another's counters.
        if knocker.name != *name {
            return Knocking::Lately;
        }
        if header.counter <= knocker.counter {
            return Knocking::Repeated;
        }
        knocker.counter = header.counter;
        knocker.knocks = knocker.knocks.saturating_add(1);
        knocker.heard = at;
        if at < knocker.report_at || knocker.knocks < KNOCKS_BEFORE_REPORT {
            return Knocking::Lately;
        }
        knocker.report_at = at + REPORT_EVERY;
        Knocking::InVain
    }

    pub fn forget(&mut self, header: Header) {
        self.0.remove(&(header.sender, header.session));
    }

    pub fn expire(&mut self, now: Moment) {
        self.0.retain(|_, k| now.since(k.heard) < FORGET_AFTER);
    }
}
