//! Datagrams that were refused or could not be trusted: counted, and hinted at a bounded rate.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use super::context::Context;
use super::liveness::UNPROVEN_TIMEOUT;
use super::results::Results;
use crate::model::change::Change;
use crate::model::id::Name;
use crate::model::input::Rejection;
use crate::model::wording::roster;
use crate::time::{Moment, Span};

/// Each reason is told at most this often, and stays in the status for as long.
const QUIET: Span = Span::from_secs(60);
/// Every agent is unproven for a round trip; only one that stays so is worth showing.
const STAYS_UNPROVEN: Span = Span::from_millis(1_500);
const MAX_UNPROVEN: usize = 4_096;

#[derive(Clone)]
struct Refused {
    count: u64,
    source: SocketAddr,
    last: Moment,
    next_warning: Moment,
}

#[derive(Clone, Default)]
pub struct Refusals {
    by_reason: BTreeMap<Rejection, Refused>,
    /// When each name's unproven beats began, and when the last came.
    unproven: BTreeMap<Name, (Moment, Moment)>,
    next_pruning: Moment,
}

impl Refusals {
    pub fn count(
        &mut self,
        cx: &Context,
        out: &mut Results,
        reason: Rejection,
        count: u64,
        source: SocketAddr,
    ) {
        let first = Refused {
            count: 0,
            source,
            last: cx.now,
            next_warning: cx.now,
        };
        let refused = self.by_reason.entry(reason).or_insert(first);
        refused.count = refused.count.saturating_add(count);
        (refused.source, refused.last) = (source, cx.now);
        if refused.next_warning <= cx.now {
            refused.next_warning = cx.now + QUIET;
            out.emit(
                cx.event(Change::Warning)
                    .explained(describe(cx, reason, refused)),
            );
        }
    }

    pub fn total(&self) -> u64 {
        self.by_reason
            .values()
            .fold(0, |sum, refused| sum.saturating_add(refused.count))
    }

    pub fn warnings(&self, cx: &Context) -> Vec<String> {
        let recent = self
            .by_reason
            .iter()
            .filter(|(_, r)| cx.now.since(r.last) < QUIET);
        recent
            .map(|(&reason, refused)| describe(cx, reason, refused))
            .collect()
    }

    /// Notes a beat from an agent that has not completed the challenge. True once that has lasted.
    pub fn stays_unproven(&mut self, now: Moment, name: &Name) -> bool {
        let goes_on = |&(_, heard): &(Moment, Moment)| now.since(heard) <= UNPROVEN_TIMEOUT;
        if self.next_pruning <= now {
            self.next_pruning = now + UNPROVEN_TIMEOUT;
            self.unproven.retain(|_, run| goes_on(run));
        }
        let known = self.unproven.get(name).copied();
        if known.is_none() && self.unproven.len() >= MAX_UNPROVEN {
            return false;
        }
        let since = known.filter(goes_on).map_or(now, |(since, _)| since);
        self.unproven.insert(name.clone(), (since, now));
        now.since(since) >= STAYS_UNPROVEN
    }

    pub fn forget_unproven(&mut self, name: &Name) {
        self.unproven.remove(name);
    }
}

fn describe(cx: &Context, reason: Rejection, refused: &Refused) -> String {
    roster::datagrams_refused(reason, refused.count, refused.source, cx.settings.max_nodes)
}
