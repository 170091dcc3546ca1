//! The monitor's half of the handshake: knock, challenge, join, ack.

use super::io::{Received, Sink};
use super::peers::Peers;
use super::pending::{KnockStatus, PendingJoins};
use super::rejections::Rejections;
use super::tickets::Tickets;
use crate::model::id::{Incarnation, MonitorId, Name};
use crate::model::input::{Input, Rejection};
use crate::protocol::auth::{Channel, ClusterKey, NodeKey};
use crate::protocol::wire::{Body, Datagram, Header, Join, Refusal};
use crate::time::Moment;

/// Decides which agents may open a session.
pub(super) struct Admission {
    monitor: MonitorId,
    pub keys: Vec<ClusterKey>,
    tickets: Tickets,
    pending: PendingJoins,
}

impl Admission {
    pub fn new(monitor: MonitorId, keys: Vec<ClusterKey>, seed: [u8; 32]) -> Self {
        Self {
            monitor,
            keys,
            tickets: Tickets::new(seed),
            pending: PendingJoins::default(),
        }
    }

    pub fn expire(&mut self, now: Moment) {
        self.tickets.expire(now);
        self.pending.expire(now);
    }

    pub fn challenge(
        &mut self,
        received: &Received<'_>,
        peers: &Peers,
        rejections: &mut Rejections,
        sink: &mut impl Sink,
    ) -> Result<(), Rejection> {
        let &Received { at, from, frame } = received;
        let Body::Knock(knock) = frame.body()? else {
            return Err(Rejection::Malformed);
        };
        if !knock.keyed && !self.keys.is_empty() {
            return Err(rejections.refuse(received, Refusal::KeyNeeded, sink));
        }
        let fits = |key: &NodeKey| frame.is_tagged_by(&key.knock_key());
        let key = self.authorise(&knock.name, fits, sink);
        let key = key.map_err(|refusal| rejections.refuse(received, refusal, sink))?;
        let incarnation = Incarnation(frame.header.sender);
        match self.pending.record_knock(at, frame.header, &knock.name) {
            KnockStatus::Replayed => return Err(Rejection::Replayed),
            KnockStatus::ChallengesUnheard if peers.of(&knock.name, incarnation).is_none() => {
                sink.input(Input::Unproven {
                    name: knock.name.clone(),
                    address: from,
                });
            }
            KnockStatus::ChallengesUnheard | KnockStatus::Ordinary => {}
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
        received.answer_unverified(&challenge, sink);
        Ok(())
    }

    pub fn admit(
        &mut self,
        received: &Received<'_>,
        rejections: &mut Rejections,
        sink: &mut impl Sink,
    ) -> Result<(Box<Join>, Channel), Rejection> {
        let header = received.frame.header;
        let Body::Join(join) = received.frame.body()? else {
            return Err(Rejection::Malformed);
        };
        let (ticket, profile) = (&join.ticket, &join.profile);
        if profile.incarnation.0 != header.sender {
            return Err(Rejection::Malformed);
        }
        if !self.tickets.is_valid(received.at, &profile.name, ticket) {
            return Err(rejections.refuse(received, Refusal::UnknownSession, sink));
        }
        let fits = |key: &NodeKey| received.frame.is_tagged_by(&key.session_key(ticket));
        let key = self.authorise(&profile.name, fits, sink);
        let key = key.map_err(|refusal| rejections.refuse(received, refusal, sink))?;
        self.tickets.spend(ticket);
        self.pending.forget(header);
        let channel = Channel::new(&key, ticket, self.monitor.0, header.session);
        Ok((join, channel))
    }

    /// Finds the node's key that `fits` the datagram, if there is room for the node.
    fn authorise(
        &self,
        name: &Name,
        fits: impl Fn(&NodeKey) -> bool,
        sink: &impl Sink,
    ) -> Result<NodeKey, Refusal> {
        let keyless = self.keys.is_empty().then_some(NodeKey::NONE);
        let derived = self.keys.iter().map(|key| key.node_key(name));
        let key = derived.chain(keyless).find(fits).ok_or(Refusal::WrongKey)?;
        sink.has_room_for(name)
            .then_some(key)
            .ok_or(Refusal::NodeLimit)
    }
}
