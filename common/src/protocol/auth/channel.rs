//! One end of a session: it seals what leaves, and admits what arrives at most once.

use postcard::to_stdvec;

use super::key::{ClusterKey, NodeKey, is_signed_by};
use super::window::{Arrival, Window};
use crate::model::fault::{AimedOrder, OrderId};
use crate::protocol::wire::{Body, Datagram, Frame, Header, Opened, TagKey, Ticket};

/// A channel cannot be cloned, since two copies would use the same nonces.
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

    /// Gives None if the tag is wrong. An encrypted body is decrypted into `room`.
    #[inline]
    pub(crate) fn admit<'a>(
        &mut self,
        frame: &Frame<'a>,
        room: &'a mut Vec<u8>,
    ) -> Option<(Arrival, Opened<'a>)> {
        let opened = frame.open(&self.key, room)?;
        Some((self.window.admit(frame.header.counter), opened))
    }

    /// Whether a monitor with these keys would open this channel today.
    pub(crate) fn is_allowed_by(&self, keys: &[ClusterKey]) -> bool {
        self.signer(keys).is_some() || (keys.is_empty() && self.authority.is_none())
    }

    pub(crate) fn signer<'k>(&self, keys: &'k [ClusterKey]) -> Option<&'k ClusterKey> {
        keys.iter().find(|k| Some(k.authority()) == self.authority)
    }

    pub fn seal_order(
        &mut self,
        id: OrderId,
        order: Box<AimedOrder>,
        keys: &[ClusterKey],
    ) -> Datagram {
        let signature = self.sign(&Body::Order(id, order.clone(), &[]), keys);
        self.seal(&Body::Order(id, order, &signature), false)
    }

    /// The signature is empty where there are no keys.
    fn sign(&self, order: &Body<'_>, keys: &[ClusterKey]) -> Vec<u8> {
        let signable = self.signer(keys).zip(self.digest(self.sent + 1, order));
        signable.map_or(Vec::new(), |(key, (digest, _))| key.sign(&digest).into())
    }

    pub(crate) fn has_keys(&self) -> bool {
        self.authority.is_some()
    }

    /// False for an order that lacks the cluster key's signature. Without keys, every order passes.
    pub(crate) fn has_authority(&self, counter: u64, body: &Body<'_>) -> bool {
        let signed = self.authority.zip(self.digest(counter, body));
        signed.is_none_or(|(key, (digest, signature))| is_signed_by(key, &digest, signature))
    }

    /// Gives what an order's signature covers, and that signature. The session and the counter are
    /// covered too, so that it is good for one datagram only.
    fn digest<'a>(&self, counter: u64, body: &Body<'a>) -> Option<([u8; 32], &'a [u8])> {
        let Body::Order(id, order, signature) = body else {
            return None;
        };
        let signed = to_stdvec(&("order", counter, id, order));
        let digest = blake3::keyed_hash(&self.key, &signed.expect("plain values always encode"));
        Some((digest.into(), signature))
    }
}
