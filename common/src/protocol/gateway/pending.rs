//! Agents that have knocked and not yet joined. One that goes on knocking cannot hear the monitor.

use std::collections::BTreeMap;

use crate::model::id::Name;
use crate::protocol::wire::Header;
use crate::time::{Moment, Span};

/// Past this many pending joins, agents are still challenged, but a one-way path goes unreported.
const MAX_PENDING: usize = 16_384;
const REPORT_EVERY: Span = Span::from_millis(900);
/// Several knocks are needed, so that one recorded knock, played again, says nothing of its node.
const KNOCKS_BEFORE_REPORT: u32 = 3;
const FORGET_AFTER: Span = Span::from_secs(60);

pub(super) enum KnockStatus {
    /// No earlier knock of this handshake is remembered.
    First,
    Ordinary,
    /// The agent keeps knocking, so the path back to it is broken.
    ChallengesUnheard,
    Replayed,
}

struct PendingJoin {
    name: Name,
    counter: u64,
    knocks: u32,
    heard: Moment,
    report_at: Moment,
}

/// The key is the incarnation and the session.
#[derive(Default)]
pub(super) struct PendingJoins(BTreeMap<(u32, u32), PendingJoin>);

impl PendingJoins {
    pub fn record_knock(&mut self, at: Moment, header: Header, name: &Name) -> KnockStatus {
        let route = (header.sender, header.session);
        if self.0.len() >= MAX_PENDING && !self.0.contains_key(&route) {
            return KnockStatus::First;
        }
        let agent = self.0.entry(route).or_insert_with(|| PendingJoin {
            name: name.clone(),
            counter: 0,
            knocks: 0,
            heard: at,
            report_at: at + REPORT_EVERY,
        });
        // One node must not be able to use up another's counters.
        if agent.name != *name {
            return KnockStatus::Ordinary;
        }
        if header.counter <= agent.counter {
            return KnockStatus::Replayed;
        }
        agent.counter = header.counter;
        agent.knocks = agent.knocks.saturating_add(1);
        agent.heard = at;
        if agent.knocks == 1 {
            return KnockStatus::First;
        }
        if at < agent.report_at || agent.knocks < KNOCKS_BEFORE_REPORT {
            return KnockStatus::Ordinary;
        }
        agent.report_at = at + REPORT_EVERY;
        KnockStatus::ChallengesUnheard
    }

    pub fn forget(&mut self, header: Header) {
        self.0.remove(&(header.sender, header.session));
    }

    pub fn expire(&mut self, now: Moment) {
        self.0.retain(|_, k| now.since(k.heard) < FORGET_AFTER);
    }
}
