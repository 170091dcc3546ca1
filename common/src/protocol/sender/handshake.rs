//! The agent's half of the handshake: it knocks until challenged, then joins until acknowledged.

use rand::Rng;

use super::identity::Identity;
use crate::protocol::auth::{Channel, NameKey};
use crate::protocol::wire::{
    Body, Datagram, Frame, Header, Introduction, Join, Knock, SealedName, Ticket,
};
use crate::time::{Moment, Span};

const QUICK_TRIES: u64 = 10;
const QUICK_RETRY: Span = Span::from_millis(100);
const SLOW_RETRY: Span = Span::from_millis(500);
/// These take about 20 s, which is within the life of a challenge.
const MAX_JOINS: u64 = 48;

pub(super) struct Handshake {
    pub session: u32,
    nonce: [u8; 16],
    /// The name is encrypted once, under that nonce, for every knock and join.
    name: SealedName,
    /// This is set once the monitor has sent its challenge.
    joining: Option<(Ticket, Channel)>,
    /// The knocks so far, or the joins once it is joining.
    tries: u64,
    first_try: Moment,
    pub due: Moment,
}

impl Handshake {
    pub fn new(due: Moment, identity: &Identity, random: &mut impl Rng) -> Self {
        let session = random.random();
        let nonce = random.random();
        Self {
            session,
            nonce,
            name: NameKey::new(identity.key.authority()).seal(nonce, &identity.profile.name),
            joining: None,
            tries: 0,
            first_try: due,
            due,
        }
    }

    pub fn is_joining(&self) -> bool {
        self.joining.is_some()
    }

    pub fn has_lapsed(&self) -> bool {
        self.is_joining() && self.tries >= MAX_JOINS
    }

    /// The next knock or join.
    pub fn attempt(&mut self, now: Moment, identity: &Identity) -> Datagram {
        if self.tries == 0 {
            self.first_try = now;
        }
        self.tries += 1;
        let quick = self.tries <= QUICK_TRIES;
        self.due = now + if quick { QUICK_RETRY } else { SLOW_RETRY };
        let Some((ticket, channel)) = &mut self.joining else {
            return self.knock(identity);
        };
        let introduction = Introduction {
            ticket: *ticket,
            name: self.name.clone(),
        };
        let join = Join::new(introduction, identity.revision, &identity.profile);
        channel.seal(&Body::Join(Box::new(join)), true)
    }

    fn knock(&self, identity: &Identity) -> Datagram {
        let header = Header {
            sender: identity.profile.incarnation.0,
            session: self.session,
            counter: self.tries,
            wants_ack: false,
        };
        let knock = Knock {
            nonce: self.nonce,
            keyed: identity.key.authority().is_some(),
            name: self.name.clone(),
        };
        Datagram::seal(header, &Body::Knock(knock), &identity.key.knock_key())
    }

    /// Takes the first challenge that proves the monitor to hold the key, and to have seen the nonce.
    pub fn take_challenge(&mut self, now: Moment, frame: &Frame<'_>, identity: &Identity) -> bool {
        let (Ok(Body::Challenge(cookie)), None) = (frame.body(), &self.joining) else {
            return false;
        };
        let ticket = Ticket {
            nonce: self.nonce,
            cookie,
            issued: Moment::from_micros(frame.header.counter),
        };
        if !frame.is_tagged_by(&identity.key.session_key(&ticket)) {
            return false;
        }
        let incarnation = identity.profile.incarnation.0;
        let channel = Channel::new(&identity.key, &ticket, incarnation, self.session);
        self.joining = Some((ticket, channel));
        (self.tries, self.due) = (0, now);
        true
    }

    /// If this is the monitor's ack, gives the open channel and an upper bound on the round trip.
    pub fn take_ack(&mut self, now: Moment, frame: &Frame<'_>) -> Option<(Channel, Span)> {
        let (_, channel) = self.joining.as_mut()?;
        channel.admit(frame, &mut Vec::new())?;
        let (_, channel) = self.joining.take()?;
        Some((channel, now.since(self.first_try)))
    }
}
