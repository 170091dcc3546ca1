//! The agent's dealings with one monitor address.

use std::net::SocketAddr;

use rand::Rng;

use super::contact::Contact;
use super::handshake::Handshake;
use super::schedule::Schedule;
use super::stream::Stream;
use super::{Identity, Note, Sink};
use crate::model::id::MonitorId;
use crate::protocol::auth::Channel;
use crate::protocol::wire::{Ack, Body, Datagram, Kind, Refusal};
use crate::time::{Moment, Span};

/// So that a monitor that keeps closing the session is not asked again on every beat.
const HANDSHAKES_APART: Span = Span::from_millis(500);
const PROFILE_RETRY: Span = Span::from_millis(250);
const PARTING_REPEATS: u32 = 2;
const PARTING_APART: Span = Span::from_millis(15);

pub(super) struct Session {
    pub channel: Channel,
    pub round_trip: Span,
    /// The newest that the monitor sent.
    pub ack: Ack,
    /// The monitor said that it does not know this session. Anyone on the path can say so, so
    /// the session stays in use until another is open.
    pub disowned: bool,
    /// Its key has been replaced.
    pub outdated: bool,
}

/// A goodbye or a release, with its remaining repeats.
struct Parting {
    channel: Channel,
    body: Body<'static>,
    left: u32,
    due: Moment,
}

pub(super) struct Link {
    pub address: SocketAddr,
    /// Still among the addresses that the driver gave.
    pub listed: bool,
    /// Among those that the agent should beat to now.
    pub chosen: bool,
    /// Whether relayed data goes this way.
    pub carrying: bool,
    pub stream: Stream,
    pub session: Option<Session>,
    pub handshake: Option<Handshake>,
    pub contact: Contact,
    /// Who last answered here.
    pub monitor: Option<MonitorId>,
    next_handshake: Moment,
    /// The revision last sent, and when to send it again.
    profile_sent: (u32, Moment),
    parting: Option<Box<Parting>>,
    last_note: Option<Note>,
}

impl Link {
    pub fn new(address: SocketAddr, schedule: Schedule) -> Self {
        Self {
            address,
            listed: true,
            chosen: false,
            carrying: false,
            stream: Stream::new(schedule),
            session: None,
            handshake: None,
            contact: Contact::default(),
            monitor: None,
            next_handshake: Moment::ZERO,
            profile_sent: (0, Moment::ZERO),
            parting: None,
            last_note: None,
        }
    }

    pub fn is_open(&self) -> bool {
        self.session.is_some()
    }

    pub fn is_joining(&self) -> bool {
        self.handshake.as_ref().is_some_and(Handshake::is_joining)
    }

    pub fn beat_due(&self) -> Moment {
        let due = self.is_open().then(|| self.stream.due());
        due.unwrap_or(Moment::NEVER)
    }

    pub fn parting_due(&self) -> Moment {
        self.parting.as_ref().map_or(Moment::NEVER, |p| p.due)
    }

    /// Does nothing without a session.
    pub fn send(&mut self, now: Moment, body: &Body<'_>, sink: &mut impl Sink) {
        let Some(session) = &mut self.session else {
            return;
        };
        let asks = body.kind() == Kind::Profile || self.contact.should_ask(now, self.carrying);
        let datagram = session.channel.seal(body, asks);
        if asks {
            self.contact.ask(now);
        }
        self.transmit(&datagram, body.payload().len(), sink);
    }

    fn transmit(&mut self, datagram: &Datagram, payload: usize, sink: &mut impl Sink) {
        self.stream.spend(datagram.len() - payload);
        sink.send(self.address, datagram);
    }

    pub fn note(&mut self, note: Note, sink: &mut impl Sink) {
        if self.last_note.replace(note) != Some(note) {
            sink.note(note);
        }
    }

    /// The key has changed.
    pub fn renew(&mut self) {
        self.handshake = None;
        if let Some(session) = &mut self.session {
            session.outdated = true;
        }
    }

    pub fn refused(&mut self, refusal: Refusal, session: u32, sink: &mut impl Sink) {
        if let Some(open) = (self.session.as_mut()).filter(|s| s.channel.session() == session) {
            open.disowned = true;
        } else if self.is_joining() {
            self.handshake = None;
        }
        if refusal != Refusal::UnknownSession {
            self.note(Note::Refused(self.address, refusal), sink);
        }
    }

    /// Something genuine came in the open session.
    pub fn hear(&mut self, now: Moment, sink: &mut impl Sink) {
        self.contact.hear(now);
        if let Some(session) = &mut self.session {
            session.disowned = false;
            if !session.outdated {
                self.note(Note::Joined(self.address), sink);
            }
        }
    }

    /// Sends what is due of the handshake and the profile. Returns when more will be.
    pub fn do_chores(
        &mut self,
        now: Moment,
        identity: &Identity,
        random: &mut impl Rng,
        sink: &mut impl Sink,
    ) -> Moment {
        // A refusal has already said more about the silence.
        if self.contact.is_silent() && !matches!(self.last_note, Some(Note::Refused(..))) {
            self.note(Note::Silent(self.address), sink);
        }
        let handshake_due = self.shake_hands(now, identity, random, sink);
        handshake_due.min(self.send_profile(now, identity, sink))
    }

    fn shake_hands(
        &mut self,
        now: Moment,
        identity: &Identity,
        random: &mut impl Rng,
        sink: &mut impl Sink,
    ) -> Moment {
        // Silence may mean a monitor that restarted and whose refusals do not get here. Knocks
        // at least show it that the agent lives.
        let sound = |s: &Session| !s.disowned && !s.outdated && !self.contact.is_silent();
        let needless = self.session.as_ref().is_some_and(sound) && !self.is_joining();
        self.handshake.take_if(|handshake| handshake.has_lapsed());
        if !self.chosen || needless {
            self.handshake = None;
            return Moment::NEVER;
        }
        let handshake = self.handshake.get_or_insert_with(|| {
            let start = now.max(self.next_handshake);
            self.next_handshake = start + HANDSHAKES_APART;
            Handshake::new(start, random)
        });
        if now < handshake.due {
            return handshake.due;
        }
        let (datagram, due) = (handshake.attempt(now, identity), handshake.due);
        if !self.is_open() {
            self.contact.ask(now);
        }
        self.transmit(&datagram, 0, sink);
        due
    }

    fn send_profile(&mut self, now: Moment, identity: &Identity, sink: &mut impl Sink) -> Moment {
        let behind = |s: &Session| s.ack.revision < identity.revision && !s.disowned;
        if !self.session.as_ref().is_some_and(behind) || self.contact.is_silent() {
            return Moment::NEVER;
        }
        let (revision, retry) = self.profile_sent;
        if revision != identity.revision || now >= retry {
            self.profile_sent = (identity.revision, now + PROFILE_RETRY);
            let profile = Box::new(identity.profile.clone());
            self.send(now, &Body::Profile(identity.revision, profile), sink);
        }
        self.profile_sent.1
    }

    /// Ends its dealings without a word.
    pub fn close(&mut self) -> Option<Session> {
        self.handshake = None;
        self.contact = Contact::default();
        self.carrying = false;
        self.session.take()
    }

    /// Ends the session with a goodbye or a release.
    pub fn part(&mut self, now: Moment, body: Body<'static>, sink: &mut impl Sink) {
        if let Some(Session { channel, .. }) = self.close() {
            self.parting = Some(Box::new(Parting {
                channel,
                body,
                left: 1 + PARTING_REPEATS,
                due: now,
            }));
            self.repeat_parting(now, sink);
        }
    }

    pub fn repeat_parting(&mut self, now: Moment, sink: &mut impl Sink) {
        let Some(mut parting) = self.parting.take_if(|parting| parting.due <= now) else {
            return;
        };
        self.transmit(&parting.channel.seal(&parting.body, false), 0, sink);
        parting.left -= 1;
        parting.due = now + PARTING_APART;
        self.parting = (parting.left > 0).then_some(parting);
    }
}
