//! One end of a session: it tags what leaves, and admits what arrives at most once.

use super::key::{ClusterKey, NodeKey, is_signed_by};
use super::window::{Arrival, Window};
use crate::model::fault::{Order, OrderId};
use crate::protocol::wire::{Body, Datagram, Frame, Header, TagKey, Ticket};

#[derive(Clone)]
pub struct Channel {
    key: TagKey,
    sender: u32,
    session: u32,
    sent: u64,
    window: Window,
    authority: Option<[u8; 32]>,
}

impl Channel {
    pub fn new(key: &NodeKey, ticket: &Ticket, sender: u32, session: u32) -> Self {
        Self {
            key: key.session_key(ticket),
            sender,
            session,
            sent: 0,
            window: Window::default(),
            authority: key.authority(),
        }
    }

    pub(crate) fn session(&self) -> u32 {
        self.session
    }

    pub fn seal(&mut self, body: &Body<'_>, wants_ack: bool) -> Datagram {
        self.sent += 1;
        let header = Header {
            sender: self.sender,
            session: self.session,
            counter: self.sent,
            wants_ack,
        };
        Datagram::seal(header, body, &self.key)
    }

    /// A stream may lag far behind the datagrams, so its hello is not counted among them.
    pub(crate) fn seal_lifeline(&self, attempt: u64) -> Datagram {
        let header = Header {
            sender: self.sender,
            session: self.session,
            counter: attempt,
            wants_ack: false,
        };
        Datagram::seal(header, &Body::Lifeline, &self.key)
    }

    pub(crate) fn is_genuine(&self, frame: &Frame<'_>) -> bool {
        frame.is_tagged_by(&self.key)
    }

    /// Gives None if the tag is wrong.
    pub(crate) fn admit(&mut self, frame: &Frame<'_>) -> Option<Arrival> {
        (self.is_genuine(frame)).then(|| self.window.admit(frame.header.counter))
    }

    /// Whether a monitor with these keys would open this channel today.
    pub(crate) fn is_allowed_by(&self, keys: &[ClusterKey]) -> bool {
        self.signer(keys).is_some() || (keys.is_empty() && self.authority.is_none())
    }

    fn signer<'k>(&self, keys: &'k [ClusterKey]) -> Option<&'k ClusterKey> {
        keys.iter().find(|k| Some(k.authority()) == self.authority)
    }

    pub fn seal_order(&mut self, id: OrderId, order: Order, keys: &[ClusterKey]) -> Datagram {
        let digest = self.digest(self.sent + 1, id, order);
        let signature = self.signer(keys).map(|key| key.sign(&digest));
        let signature = signature.as_ref().map_or(&[][..], |bytes| bytes);
        self.seal(&Body::Order(id, order, signature), false)
    }

    /// Whether the order has the cluster key's signature. Without keys, every order passes.
    pub(crate) fn has_authority(
        &self,
        counter: u64,
        id: OrderId,
        order: Order,
        signature: &[u8],
    ) -> bool {
        let digest = self.digest(counter, id, order);
        self.authority
            .is_none_or(|authority| is_signed_by(authority, &digest, signature))
    }

    /// Covers the session and the counter, so that a signature is good for one datagram only.
    fn digest(&self, counter: u64, id: OrderId, order: Order) -> [u8; 32] {
        let signed = postcard::to_stdvec(&("order", counter, id, order));
        blake3::keyed_hash(&self.key, &signed.expect("plain values always encode")).into()
    }
}
