//! Challenges that cost no memory until they are answered, and can be answered once.

use std::collections::BTreeSet;

use crate::model::id::Name;
use crate::protocol::wire::{self, Ticket};
use crate::time::{Moment, Span};

const LIFETIME: Span = Span::from_secs(30);
const MAX_SPENT: usize = 1 << 17;

pub(super) struct Tickets {
    secret: [u8; 32],
    spent: BTreeSet<(Moment, [u8; 16])>,
    /// Older tickets may have been spent and forgotten, so they are refused.
    oldest_valid: Moment,
}

impl Tickets {
    pub fn new(seed: [u8; 32]) -> Self {
        Self {
            secret: blake3::derive_key("qualm 1 challenges", &seed),
            spent: BTreeSet::new(),
            oldest_valid: Moment::ZERO,
        }
    }

    pub fn issue(&self, now: Moment, name: &Name, nonce: [u8; 16]) -> Ticket {
        Ticket {
            nonce,
            cookie: self.cookie(now, name, nonce).to_be_bytes(),
            issued: now,
        }
    }

    fn cookie(&self, issued: Moment, name: &Name, nonce: [u8; 16]) -> u128 {
        let issued = issued.as_micros().to_be_bytes();
        wire::tag(
            &self.secret,
            &[&issued, &nonce[..], name.as_bytes()].concat(),
        )
    }

    pub fn is_valid(&self, now: Moment, name: &Name, ticket: &Ticket) -> bool {
        self.cookie(ticket.issued, name, ticket.nonce) == u128::from_be_bytes(ticket.cookie)
            && ticket.issued >= self.oldest_valid.max(now - LIFETIME)
            && !self.spent.contains(&(ticket.issued, ticket.cookie))
    }

    pub fn spend(&mut self, ticket: &Ticket) {
        self.spent.insert((ticket.issued, ticket.cookie));
        if self.spent.len() > MAX_SPENT {
            self.forget_oldest();
        }
    }

    pub fn expire(&mut self, now: Moment) {
        while (self.spent.first()).is_some_and(|&(issued, _)| now.since(issued) > LIFETIME) {
            self.forget_oldest();
        }
    }

    fn forget_oldest(&mut self) {
        if let Some((issued, _)) = self.spent.pop_first() {
            self.oldest_valid = issued + Span::from_micros(1);
        }
    }
}
