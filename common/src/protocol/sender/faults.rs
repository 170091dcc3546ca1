//! Injected faults: what they do to the agent's own traffic, and how they are announced.

use std::collections::BTreeMap;
use std::mem::discriminant;
use std::net::SocketAddr;

use rand::Rng;

use crate::model::fault::{Fault, FaultKind, MAX_FAULT_LENGTH, Notice, Order, OrderId};
use crate::model::id::MonitorId;
use crate::protocol::wire::Body;
use crate::time::{Moment, Span};

/// Milliseconds after the order at which its notice is sent.
const NOTICES_AT: [u64; 5] = [0, 20, 80, 250, 700];
/// An ordered fault is told again this often, which also shows the agent that a monitor has restarted.
const REMIND_EVERY: Span = Span::from_secs(1);
const MAX_ANNOUNCEMENTS: usize = 32;
/// Past this, held datagrams are dropped, as by a full queue.
const MAX_HELD: usize = 16_384;

pub(super) enum FaultEffect {
    Pass,
    Hold(Span),
    Drop,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Author {
    Monitor,
    /// The driver stands in for the real thing, so a frozen agent sends nothing new at all.
    Driver,
}

struct Active {
    id: OrderId,
    fault: Fault,
    began: Moment,
    ends: Moment,
    author: Author,
    next_reminder: Moment,
}

impl Active {
    fn freezes(&self) -> bool {
        matches!(self.fault.kind, FaultKind::Crash | FaultKind::Pause)
    }

    fn notice(&self, now: Moment) -> Notice {
        Notice {
            id: self.id,
            order: Order::Begin(self.fault),
            obeyed: true,
            age: now.since(self.began),
        }
    }
}

struct Announcement {
    id: OrderId,
    order: Order,
    obeyed: bool,
    at: Moment,
    sent: usize,
}

impl Announcement {
    fn due(&self) -> Moment {
        let after = NOTICES_AT.get(self.sent).copied().map(Span::from_millis);
        after.map_or(Moment::NEVER, |after| self.at + after)
    }

    fn notice(&self, now: Moment) -> Notice {
        Notice {
            id: self.id,
            order: self.order,
            obeyed: self.obeyed,
            age: now.since(self.at),
        }
    }
}

#[derive(Default)]
pub(super) struct Faults {
    active: Vec<Active>,
    announcements: Vec<Announcement>,
    /// Delayed bodies are sealed as they leave, so control messages that overtake them do not push
    /// them out of the replay window. The key is the release time, then the order of arrival.
    held: BTreeMap<(Moment, u64), (SocketAddr, Body<'static>)>,
    ever_held: u64,
}

/// The order as the agent carries it out.
fn capped(order: Order) -> Order {
    match order {
        Order::Begin(Fault { kind, length }) => Order::Begin(Fault {
            kind,
            length: length.min(MAX_FAULT_LENGTH),
        }),
        Order::Recover => order,
    }
}

impl Faults {
    pub fn any(&self) -> bool {
        !self.active.is_empty()
    }

    /// Whether the agent acts as if it were not running.
    pub fn is_frozen(&self) -> bool {
        self.active.iter().any(Active::freezes)
    }

    /// Sessions are kept up under a monitor's fault, so that an order can still end it.
    pub fn keeps_sessions(&self) -> bool {
        !(self.active.iter()).any(|a| a.freezes() && a.author == Author::Driver)
    }

    pub fn next_due(&self) -> Moment {
        let ends = self.active.iter().map(|a| a.ends.min(a.next_reminder));
        let notices = self.announcements.iter().map(Announcement::due);
        let held = self.held.first_key_value().map(|(&(due, _), _)| due);
        ends.chain(notices)
            .chain(held)
            .fold(Moment::NEVER, Moment::min)
    }

    /// Earlier orders that this one undoes are no longer announced, since a repeat would revive them.
    pub fn obey(&mut self, now: Moment, id: OrderId, order: Order, author: Author) {
        let order = capped(order);
        if let Order::Begin(fault) = order {
            let other_kind = |other: Fault| discriminant(&other.kind) != discriminant(&fault.kind);
            self.active.retain(|active| other_kind(active.fault));
            (self.announcements).retain(|a| matches!(a.order, Order::Begin(f) if other_kind(f)));
            self.active.push(Active {
                id,
                fault,
                began: now,
                ends: now + fault.length,
                author,
                next_reminder: match author {
                    Author::Monitor => now + REMIND_EVERY,
                    Author::Driver => Moment::NEVER,
                },
            });
        } else {
            self.active.iter_mut().for_each(|active| active.ends = now);
            self.announcements.clear();
        }
        self.announce(now, id, order, true);
    }

    pub fn decline(&mut self, now: Moment, id: OrderId, order: Order) {
        self.announce(now, id, capped(order), false);
    }

    fn announce(&mut self, at: Moment, id: OrderId, order: Order, obeyed: bool) {
        if self.announcements.len() == MAX_ANNOUNCEMENTS {
            self.announcements.remove(0);
        }
        self.announcements.push(Announcement {
            id,
            order,
            obeyed,
            at,
            sent: 0,
        });
    }

    pub fn due_notices(&mut self, now: Moment) -> Vec<Notice> {
        let mut notices = Vec::new();
        self.announcements.retain_mut(|announcement| {
            if announcement.due() <= now {
                notices.push(announcement.notice(now));
            }
            while announcement.due() <= now {
                announcement.sent += 1;
            }
            announcement.sent < NOTICES_AT.len()
        });
        let keeps_sessions = self.keeps_sessions();
        for active in self.active.iter_mut().filter(|a| a.next_reminder <= now) {
            active.next_reminder = now + REMIND_EVERY;
            notices.extend((keeps_sessions && now < active.ends).then(|| active.notice(now)));
        }
        notices
    }

    /// Gives the faults in force, for a monitor whose session opens during them.
    pub fn standing_notices(&self, now: Moment) -> impl Iterator<Item = Notice> {
        self.active.iter().map(move |active| active.notice(now))
    }

    /// Ends the faults whose time is up. Returns true if a crash was among them.
    pub fn expire(&mut self, now: Moment) -> bool {
        let is_crash = |fault: Fault| fault.kind == FaultKind::Crash;
        let restarts = (self.active.iter()).any(|a| a.ends <= now && is_crash(a.fault));
        self.active.retain(|active| active.ends > now);
        if restarts {
            // These belong to the incarnation that died.
            self.held.clear();
            (self.announcements).retain(|a| !matches!(a.order, Order::Begin(f) if is_crash(f)));
        }
        restarts
    }

    pub fn effect(&self, toward: Option<MonitorId>, random: &mut impl Rng) -> FaultEffect {
        let mut delay = Span::ZERO;
        for active in &self.active {
            match active.fault.kind {
                FaultKind::Delay(held) => delay += held,
                FaultKind::Jitter(most) => delay += most.scaled(random.random()),
                FaultKind::Loss(share) if random.random::<f64>() >= share => {}
                FaultKind::Partition(Some(monitor)) if Some(monitor) != toward => {}
                _ => return FaultEffect::Drop,
            }
        }
        if delay.is_zero() {
            FaultEffect::Pass
        } else {
            FaultEffect::Hold(delay)
        }
    }

    pub fn hold(&mut self, until: Moment, address: SocketAddr, body: Body<'static>) {
        if self.held.len() < MAX_HELD {
            self.ever_held += 1;
            self.held.insert((until, self.ever_held), (address, body));
        }
    }

    pub fn release(&mut self, now: Moment) -> Option<(SocketAddr, Body<'static>)> {
        let first = self.held.first_entry()?;
        (first.key().0 <= now).then(|| first.remove())
    }
}
