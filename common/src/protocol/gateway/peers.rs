//! The table of open sessions.

use std::collections::HashMap;

use super::peer::Peer;
use crate::model::id::{Incarnation, Name, PeerId};
use crate::prefetch::prefetch;
use crate::protocol::auth::{Channel, ClusterKey};
use crate::protocol::wire::Header;

/// This is enough to see a conflict, while a crash loop or one stolen key cannot fill the table.
const MAX_SESSIONS_PER_NAME: usize = 4;

/// The maps are only ever looked up, so their order shows nowhere.
#[derive(Default)]
pub(super) struct Peers {
    slots: Vec<Option<Peer>>,
    free: Vec<PeerId>,
    by_route: foldhash::HashMap<u64, PeerId>,
    by_name: HashMap<Name, Vec<PeerId>>,
}

fn route(incarnation: Incarnation, session: u32) -> u64 {
    u64::from(incarnation.0) << 32 | u64::from(session)
}

impl Peers {
    #[inline]
    pub fn find(&self, header: Header) -> Option<PeerId> {
        let route = route(Incarnation(header.sender), header.session);
        self.by_route.get(&route).copied()
    }

    #[inline]
    pub fn prefetch(&self, id: PeerId) {
        self.slots.get(id.0 as usize).into_iter().for_each(prefetch);
    }

    pub fn get_mut(&mut self, id: PeerId) -> Option<&mut Peer> {
        self.slots.get_mut(id.0 as usize)?.as_mut()
    }

    fn named(&self, name: &Name) -> impl Iterator<Item = &Peer> {
        let ids = self.by_name.get(name).into_iter().flatten();
        ids.filter_map(|id| self.slots[id.0 as usize].as_ref())
    }

    pub fn of(&self, name: &Name, incarnation: Incarnation) -> Option<&Peer> {
        self.named(name).find(|p| p.incarnation() == incarnation)
    }

    /// The session that must go before this name can have another.
    pub fn stalest_if_full(&self, name: &Name) -> Option<PeerId> {
        let stalest = self.named(name).min_by_key(|peer| peer.heard())?;
        (self.named(name).count() >= MAX_SESSIONS_PER_NAME).then(|| stalest.id())
    }

    pub fn reserve(&mut self) -> PeerId {
        self.slots.push(None);
        PeerId(self.slots.len() as u32 - 1)
    }

    pub fn insert(&mut self, make: impl FnOnce(PeerId) -> Peer) -> &mut Peer {
        let id = self.free.pop().unwrap_or_else(|| self.reserve());
        let peer = self.slots[id.0 as usize].insert(make(id));
        let session = peer.channel().session();
        self.by_route.insert(route(peer.incarnation(), session), id);
        self.by_name
            .entry(peer.name().clone())
            .or_default()
            .push(id);
        peer
    }

    /// Adds a channel, which takes over once the agent beats on it.
    pub fn offer(&mut self, id: PeerId, channel: Channel) {
        let Some(peer) = self.slots[id.0 as usize].as_mut() else {
            return;
        };
        let incarnation = peer.incarnation();
        self.by_route
            .insert(route(incarnation, channel.session()), id);
        if let Some(dropped) = peer.offer(channel) {
            self.by_route.remove(&route(incarnation, dropped));
        }
    }

    pub fn remove(&mut self, id: PeerId) {
        let Some(peer) = self.slots[id.0 as usize].take() else {
            return;
        };
        self.free.push(id);
        for session in peer.sessions() {
            self.by_route.remove(&route(peer.incarnation(), session));
        }
        if let Some(ids) = self.by_name.get_mut(peer.name()) {
            ids.retain(|&other| other != id);
            if ids.is_empty() {
                self.by_name.remove(peer.name());
            }
        }
    }

    /// Drops the channels that these keys do not allow. Returns the peers that are left with none.
    pub fn revoke(&mut self, keys: &[ClusterKey]) -> Vec<PeerId> {
        let mut keyless = Vec::new();
        for peer in self.slots.iter_mut().flatten() {
            if let Some(dropped) = peer.revoke(keys) {
                self.by_route.remove(&route(peer.incarnation(), dropped));
            }
            if !peer.channel().is_allowed_by(keys) {
                keyless.push(peer.id());
            }
        }
        keyless
    }

    /// Call once a second. Returns the peers that have been idle for too long.
    pub fn sweep(&mut self) -> Vec<PeerId> {
        let peers = self.slots.iter_mut().flatten();
        peers.filter_map(|p| p.age().then(|| p.id())).collect()
    }
}
