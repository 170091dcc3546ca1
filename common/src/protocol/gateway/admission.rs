//! The monitor's half of the handshake: knock, challenge, join, ack.

use super::knockers::Knocking;
use super::peer::Peer;
use super::{Gateway, Received, Sink};
use crate::model::id::{Incarnation, Name, PeerId};
use crate::model::input::{Input, Rejection};
use crate::protocol::auth::{Channel, NodeKey};
use crate::protocol::wire::{Body, Datagram, Header, Join, PUBLIC_KEY, Refusal};

impl Gateway {
    pub(super) fn challenge(
        &mut self,
        received: &Received<'_>,
        sink: &mut impl Sink,
    ) -> Result<(), Rejection> {
        let &Received { at, from, frame } = received;
        let Body::Knock(knock) = frame.body()? else {
            return Err(Rejection::Malformed);
        };
        if !knock.keyed && !self.keys.is_empty() {
            return Err(self.refuse(received, Refusal::KeyNeeded, sink));
        }
        let fits = |key: &NodeKey| frame.is_tagged_by(&key.knock_key());
        let Some(key) = self.node_keys(&knock.name).find(fits) else {
            return Err(self.refuse(received, Refusal::WrongKey, sink));
        };
        if !self.has_room_for(&knock.name) {
            return Err(self.refuse(received, Refusal::NodeLimit, sink));
        }
        let incarnation = Incarnation(frame.header.sender);
        match self.knockers.hear(at, frame.header, &knock.name) {
            Knocking::Repeated => return Err(Rejection::Replayed),
            Knocking::InVain if self.peers.of(&knock.name, incarnation).is_none() => {
                sink.input(Input::Unproven {
                    name: knock.name.clone(),
                    address: from,
                });
            }
            Knocking::InVain | Knocking::Lately => {}
        }
        let ticket = self.tickets.issue(at, &knock.name, knock.nonce);
        let header = Header {
            sender: self.monitor.0,
            session: frame.header.session,
            counter: ticket.issued.as_micros(),
            wants_ack: false,
        };
        let body = Body::Challenge(ticket.cookie);
        let challenge = Datagram::seal(header, &body, &key.session_key(&ticket));
        answer_stranger(received, &challenge, sink);
        Ok(())
    }

    pub(super) fn admit(
        &mut self,
        received: &Received<'_>,
        sink: &mut impl Sink,
    ) -> Result<(), Rejection> {
        let header = received.frame.header;
        let Body::Join(join) = received.frame.body()? else {
            return Err(Rejection::Malformed);
        };
        let Join {
            ticket, profile, ..
        } = &*join;
        if profile.incarnation.0 != header.sender {
            return Err(Rejection::Malformed);
        }
        if !self.tickets.is_valid(received.at, &profile.name, ticket) {
            return Err(self.refuse(received, Refusal::UnknownSession, sink));
        }
        let fits = |key: &NodeKey| received.frame.is_tagged_by(&key.session_key(ticket));
        let Some(key) = self.node_keys(&profile.name).find(fits) else {
            return Err(self.refuse(received, Refusal::WrongKey, sink));
        };
        if !self.has_room_for(&profile.name) {
            return Err(self.refuse(received, Refusal::NodeLimit, sink));
        }
        self.tickets.spend(ticket);
        self.knockers.forget(header);
        let channel = Channel::new(&key, ticket, self.monitor.0, header.session);
        let id = self.open(received, &join, channel, sink);
        self.deliver(id, received, sink)
    }

    /// An agent that shakes hands again keeps its peer, so the engine notices no change of key.
    fn open(
        &mut self,
        received: &Received<'_>,
        join: &Join,
        channel: Channel,
        sink: &mut impl Sink,
    ) -> PeerId {
        let name = &join.profile.name;
        match self.peers.of(name, join.profile.incarnation) {
            Some(known) if !known.has_ended() => {
                let id = known.id();
                self.peers.offer(id, channel);
                return id;
            }
            Some(ended) => self.close(ended.id(), sink),
            None => {}
        }
        if let Some(stalest) = self.peers.crowded_out(name) {
            self.close(stalest, sink);
        }
        let peer = self
            .peers
            .insert(|id| Peer::new(id, received, join, channel));
        peer.introduce(sink);
        peer.id()
    }

    /// Tells the sender why, and returns what to count it as.
    pub(super) fn refuse(
        &mut self,
        received: &Received<'_>,
        refusal: Refusal,
        sink: &mut impl Sink,
    ) -> Rejection {
        if self.rejections.may_answer(received.at) {
            let body = Body::Refusal(refusal);
            let datagram = Datagram::seal(received.frame.header, &body, &PUBLIC_KEY);
            answer_stranger(received, &datagram, sink);
        }
        match refusal {
            Refusal::UnknownSession => Rejection::Replayed,
            Refusal::KeyNeeded => Rejection::NoKey,
            Refusal::WrongKey => Rejection::WrongKey,
            Refusal::NodeLimit => Rejection::NodeLimit,
        }
    }

    fn node_keys(&self, name: &Name) -> impl Iterator<Item = NodeKey> {
        let keyless = self.keys.is_empty().then_some(NodeKey::NONE);
        let derived = self.keys.iter().map(|key| key.node_key(name));
        derived.chain(keyless)
    }

    fn has_room_for(&self, name: &Name) -> bool {
        self.peers.knows(name) || self.peers.nodes() < self.max_nodes
    }
}

/// The source may be forged, so it never gets more bytes than it sent.
fn answer_stranger(received: &Received<'_>, answer: &[u8], sink: &mut impl Sink) {
    if answer.len() <= received.frame.size() {
        sink.send(received.from, answer);
    }
}
