//! What one receiver is still owed: batching, retries and bounds. It reads no clock and does no I/O.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use qualm_common::time::{Moment, Span};

use super::notification::{AlertStatus, Notification, Notifications};
use crate::config::AlertConfig;

/// Beyond this many alerts, those that end before they are sent are dropped.
pub const CAPACITY: usize = 200_000;
/// One alert's pages and resolutions that may wait. Beyond it, those in the middle are dropped.
const LONGEST_LINE: usize = 8;
const FIRST_PAUSE: Span = Span::from_secs(1);
/// A receiver that answers again is tried within this time, unless it asked for longer.
pub const LONGEST_PAUSE: Span = Span::from_secs(30);
/// The longest pause that a receiver can ask for.
const LONGEST_RETRY_AFTER: Span = Span::from_secs(600);

#[derive(Clone, Debug, PartialEq)]
pub struct Failure {
    pub why: String,
    /// The pause that the receiver asked for.
    pub retry_after: Option<Span>,
}

/// What waits, in the order of each alert, and whether it is left to the primary hub.
pub type Queue = Vec<(Arc<Notification>, bool)>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Standing {
    /// It is left to the primary hub.
    Held,
    /// The receiver does not have it.
    Unsent,
    /// The receiver may have it, so its resolution is owed.
    Doubtful,
    /// The receiver has had it before.
    Reminder,
}

struct Waiting {
    notification: Arc<Notification>,
    standing: Standing,
    queued: Moment,
    /// How many deliveries have failed since it was queued.
    failures: usize,
    last_tried: Moment,
}

impl Waiting {
    fn new(now: Moment, notification: &Arc<Notification>, standing: Standing) -> Self {
        Self {
            notification: Arc::clone(notification),
            standing,
            queued: now,
            failures: 0,
            last_tried: Moment::ZERO,
        }
    }

    fn is_page(&self) -> bool {
        self.notification.status == AlertStatus::Firing
    }

    fn is_overdue(&self, config: &AlertConfig) -> bool {
        self.failures > config.retries
    }
}

/// One alert's pages and resolutions, which alternate. Only the first is ever offered, so a receiver
/// never hears of an end before the beginning. A page is dropped only with its resolution.
type Line = VecDeque<Waiting>;

#[derive(Default)]
pub struct Outbox {
    /// These are by the alert's id, and none is empty.
    lines: BTreeMap<String, Line>,
    /// This is None while there is nothing to offer.
    due: Option<Moment>,
    paused_until: Moment,
    /// The batch under way, and when it left.
    trying: Option<(Notifications, Moment)>,
    /// The last failure, and how many there have been in a row.
    failure: Option<(String, u32)>,
    shed: u64,
}

impl Outbox {
    pub fn restored(now: Moment, queue: Queue) -> Self {
        let mut outbox = Self {
            due: Some(now),
            ..Self::default()
        };
        for (notification, is_held) in queue {
            // The last run may have been killed between sending it and saving that.
            let standing = if is_held {
                Standing::Held
            } else {
                Standing::Doubtful
            };
            let line = outbox.lines.entry(notification.id.clone()).or_default();
            line.push_back(Waiting::new(now, &notification, standing));
        }
        outbox
    }

    pub fn queue(&self) -> Queue {
        let all = self.lines.values().flatten();
        all.filter(|it| it.standing != Standing::Reminder)
            .map(|it| (Arc::clone(&it.notification), it.standing == Standing::Held))
            .collect()
    }

    /// With `holds`, pages wait for [`Self::release`]. The end of one that was sent from here does not.
    pub fn push(
        &mut self,
        now: Moment,
        news: &[Arc<Notification>],
        holds: bool,
        config: &AlertConfig,
    ) {
        for notification in news {
            let is_page = notification.status == AlertStatus::Firing;
            let standing = if holds && is_page {
                Standing::Held
            } else {
                Standing::Unsent
            };
            let is_full = self.lines.len() > CAPACITY;
            let line = self.lines.entry(notification.id.clone()).or_default();
            line.retain(|it| it.standing != Standing::Reminder);
            if !is_page && is_full && line.pop_back().is_some() {
                self.shed += 2;
                if line.is_empty() {
                    self.lines.remove(&notification.id);
                }
                continue;
            }
            if is_page && line.len() >= LONGEST_LINE {
                line.truncate(line.len() - 2);
                self.shed += 2;
            }
            line.push_back(Waiting::new(now, notification, standing));
            if line[0].standing != Standing::Held {
                self.due.get_or_insert(now + config.batch);
            }
        }
    }

    /// Queues those that are not waiting already, so that reminders cannot pile up.
    pub fn remind(&mut self, now: Moment, firing: &[Arc<Notification>]) {
        for notification in firing {
            let reminder = || Line::from([Waiting::new(now, notification, Standing::Reminder)]);
            self.lines
                .entry(notification.id.clone())
                .or_insert_with(reminder);
            self.due.get_or_insert(now);
        }
    }

    /// Offers the pages that were left to the primary.
    pub fn release(&mut self, now: Moment) {
        let all = self.lines.values_mut().flatten();
        for waiting in all.filter(|it| it.standing == Standing::Held) {
            waiting.standing = Standing::Unsent;
            self.due.get_or_insert(now);
        }
    }

    /// Drops what the primary has had `lag` to page and resolve, and says if there was any.
    pub fn drop_held(&mut self, now: Moment, lag: Span) -> bool {
        self.drop_ended(|page, end| page.standing == Standing::Held && now.since(end.queued) >= lag)
    }

    fn drop_ended(&mut self, is_stale: impl Fn(&Waiting, &Waiting) -> bool) -> bool {
        let mut any = false;
        self.lines.retain(|_, line| {
            while line.len() >= 2 && line[0].is_page() && is_stale(&line[0], &line[1]) {
                line.drain(..2);
                any = true;
            }
            !line.is_empty()
        });
        any
    }

    fn on_offer(&self) -> impl Iterator<Item = &Waiting> {
        let firsts = self.lines.values().filter_map(Line::front);
        firsts.filter(|it| it.standing != Standing::Held)
    }

    /// Gives what to deliver now, pages first and the gravest of them first.
    pub fn next_batch(&mut self, now: Moment, config: &AlertConfig) -> Option<Notifications> {
        if self.trying.is_some() || now < self.due?.max(self.paused_until) {
            return None;
        }
        // What has used up its retries goes apart and by turns, since it may be why the receiver fails.
        let (overdue, fresh): (Vec<_>, Vec<_>) =
            self.on_offer().partition(|it| it.is_overdue(config));
        let takes_turns = fresh.is_empty();
        let mut chosen = if takes_turns { overdue } else { fresh };
        if chosen.len() > config.max_batch {
            chosen.select_nth_unstable_by_key(config.max_batch, |&it| {
                let turn = takes_turns.then_some(it.last_tried);
                (
                    turn,
                    it.standing == Standing::Reminder,
                    it.notification.precedence(),
                )
            });
            chosen.truncate(config.max_batch);
        }
        chosen.sort_by_key(|&it| it.notification.precedence());
        let batch: Notifications = chosen
            .iter()
            .map(|it| Arc::clone(&it.notification))
            .collect();
        self.trying = (!batch.is_empty()).then(|| (batch.clone(), now));
        self.rest_if_idle();
        self.trying.is_some().then_some(batch)
    }

    fn rest_if_idle(&mut self) {
        if self.on_offer().next().is_none() {
            (self.due, self.failure) = (None, None);
        }
    }

    /// Visits each line that still begins with a part of the batch under way.
    fn for_batch(&mut self, mut visit: impl FnMut(&mut Line)) {
        for sent in self.trying.iter().flat_map(|(batch, _)| batch) {
            let begins = |line: &&mut Line| Arc::ptr_eq(&line[0].notification, sent);
            if let Some(line) = self.lines.get_mut(&sent.id).filter(begins) {
                visit(line);
                if line.is_empty() {
                    self.lines.remove(&sent.id);
                }
            }
        }
    }

    pub fn doubt_batch(&mut self) {
        self.for_batch(|line| {
            if line[0].standing == Standing::Unsent {
                line[0].standing = Standing::Doubtful;
            }
        });
    }

    /// Gives up waiting for the batch under way, and ends any pause: the receiver may have been mended.
    pub fn abandon_batch(&mut self) {
        self.doubt_batch();
        (self.trying, self.paused_until) = (None, Moment::ZERO);
    }

    /// Says whether [`Self::queue`] has changed.
    pub fn delivered(&mut self) -> bool {
        let mut changed = false;
        self.for_batch(|line| {
            changed |= line
                .pop_front()
                .is_some_and(|it| it.standing != Standing::Reminder);
        });
        (self.trying, self.failure) = (None, None);
        self.rest_if_idle();
        changed
    }

    /// Says whether [`Self::queue`] has changed.
    pub fn failed(&mut self, now: Moment, failure: Failure, config: &AlertConfig) -> bool {
        let Some((_, left)) = self.trying else {
            return false;
        };
        if now.since(left) >= config.timeout {
            self.doubt_batch();
        }
        self.for_batch(|line| line[0].last_tried = now);
        let lines = self.lines.values_mut();
        for waiting in lines
            .filter(|line| line[0].standing != Standing::Held)
            .flatten()
        {
            waiting.failures += 1;
            self.shed += u64::from(waiting.failures == config.retries + 1);
        }
        let earlier = self.failure.as_ref().map_or(0, |(_, count)| *count);
        let pause = (FIRST_PAUSE * (1 << earlier.min(16))).min(LONGEST_PAUSE);
        let asked = failure.retry_after.unwrap_or_default();
        self.paused_until = now + pause.max(asked.min(LONGEST_RETRY_AFTER));
        self.failure = Some((failure.why, earlier.saturating_add(1)));
        self.trying = None;
        let changed = self
            .drop_ended(|page, end| page.standing == Standing::Unsent && end.is_overdue(config));
        self.rest_if_idle();
        changed
    }

    pub fn failure(&self) -> Option<&str> {
        self.failure.as_ref().map(|(why, _)| why.as_str())
    }

    pub fn is_delivering(&self) -> bool {
        self.trying.is_some()
    }

    pub fn take_shed(&mut self) -> u64 {
        std::mem::take(&mut self.shed)
    }
}
