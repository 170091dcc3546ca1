//! Injected faults: what they do to the agent's own traffic, and how they are announced.

use std::collections::BTreeMap;
use std::mem::discriminant;
use std::net::SocketAddr;

use rand::Rng;

use crate::model::fault::{Fault, FaultKind, MAX_FAULT_LENGTH, Notice, Order, OrderId};
use crate::model::id::{MonitorId, Name};
use crate::model::real::{Aim, RealNotice};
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

#[derive(Clone, PartialEq)]
pub(super) enum Author {
    Monitor,
    /// A monitor ordered a real fault. The text says what the driver hit, or why it refused.
    Real(Aim, String),
    /// The driver stands in for the real thing, so a frozen agent sends nothing new at all.
    Driver,
}

impl Author {
    /// A fault on a service leaves the beats alone.
    fn service(&self) -> Option<&Name> {
        match self {
            Self::Real(aim, _) => aim.service.as_ref(),
            _ => None,
        }
    }

    fn tell(&self, notice: Notice) -> Body<'static> {
        match self {
            Self::Real(aim, detail) => Body::RealNotice(Box::new(RealNotice {
                notice,
                aim: aim.clone(),
                detail: detail.clone(),
            })),
            Self::Monitor | Self::Driver => Body::Notice(notice),
        }
    }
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
        !self.fault.kind.acts_on_packets() && self.is_on_beats()
    }

    fn is_on_beats(&self) -> bool {
        self.author.service().is_none()
    }

    fn notice(&self, now: Moment) -> Body<'static> {
        let notice = Notice {
            id: self.id,
            order: Order::Begin(self.fault),
            obeyed: true,
            age: now.since(self.began),
        };
        self.author.tell(notice)
    }
}

struct Announcement {
    id: OrderId,
    order: Order,
    obeyed: bool,
    author: Author,
    at: Moment,
    sent: usize,
}

impl Announcement {
    fn due(&self) -> Moment {
        let after = NOTICES_AT.get(self.sent).copied().map(Span::from_millis);
        after.map_or(Moment::NEVER, |after| self.at + after)
    }

    fn notice(&self, now: Moment) -> Body<'static> {
        let notice = Notice {
            id: self.id,
            order: self.order,
            obeyed: self.obeyed,
            age: now.since(self.at),
        };
        self.author.tell(notice)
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
        self.active.iter().any(Active::is_on_beats)
    }

    /// Whether a heartbeat-only order would hide a real fault, which it cannot end.
    pub fn would_hide_a_real_one(&self, order: Order) -> bool {
        let real = (self.active.iter()).filter(|a| matches!(a.author, Author::Real(..)));
        let mut kinds = real
            .filter(|a| a.is_on_beats())
            .map(|a| a.fault.kind.name());
        matches!(order, Order::Begin(fault) if kinds.any(|kind| kind == fault.kind.name()))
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
        let (order, service) = (capped(order), author.service());
        if let Order::Begin(fault) = order {
            let stays = |other: Fault, by: &Author| {
                discriminant(&other.kind) != discriminant(&fault.kind) || by.service() != service
            };
            self.active.retain(|a| stays(a.fault, &a.author));
            self.announcements.retain(|a| match a.order {
                Order::Begin(other) => stays(other, &a.author),
                Order::Recover => a.author.service().is_some_and(|it| Some(it) != service),
            });
            self.active.push(Active {
                id,
                fault,
                began: now,
                ends: now + fault.length,
                next_reminder: match author {
                    Author::Driver => Moment::NEVER,
                    _ => now + REMIND_EVERY,
                },
                author: author.clone(),
            });
        } else {
            // A host's recovery covers its services.
            let is_covered = |by: &Author| service.is_none() || by.service() == service;
            let covered = self.active.iter_mut().filter(|a| is_covered(&a.author));
            covered.for_each(|active| active.ends = now);
            self.announcements.retain(|a| !is_covered(&a.author));
        }
        self.announce(now, id, order, true, author);
    }

    pub fn decline(&mut self, now: Moment, id: OrderId, order: Order, author: Author) {
        self.announce(now, id, capped(order), false, author);
    }

    fn announce(&mut self, at: Moment, id: OrderId, order: Order, obeyed: bool, author: Author) {
        if self.announcements.len() == MAX_ANNOUNCEMENTS {
            self.announcements.remove(0);
        }
        self.announcements.push(Announcement {
            id,
            order,
            obeyed,
            author,
            at,
            sent: 0,
        });
    }

    pub fn due_notices(&mut self, now: Moment) -> Vec<Body<'static>> {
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
    pub fn standing_notices(&self, now: Moment) -> impl Iterator<Item = Body<'static>> {
        self.active.iter().map(move |active| active.notice(now))
    }

    /// Ends the faults whose time is up. Returns true if a crash was among them.
    pub fn expire(&mut self, now: Moment) -> bool {
        let is_crash =
            |it: Fault, by: &Author| it.kind == FaultKind::Crash && by.service().is_none();
        let restarts = (self.active.iter()).any(|a| a.ends <= now && is_crash(a.fault, &a.author));
        self.active.retain(|active| active.ends > now);
        if restarts {
            // These belong to the incarnation that died.
            self.held.clear();
            (self.announcements)
                .retain(|a| !matches!(a.order, Order::Begin(f) if is_crash(f, &a.author)));
        }
        restarts
    }

    /// With `spares_real`, only the faults that are acted out count.
    pub fn effect(
        &self,
        toward: Option<MonitorId>,
        spares_real: bool,
        random: &mut impl Rng,
    ) -> FaultEffect {
        let mut delay = Span::ZERO;
        let is_spared = |a: &Active| spares_real && matches!(a.author, Author::Real(..));
        for active in self
            .active
            .iter()
            .filter(|a| a.is_on_beats() && !is_spared(a))
        {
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
