//! Gives nodes their places on the roster, and takes those places away.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::net::SocketAddr;

use super::{Fleet, Place, departure};
use crate::engine::node::host::Host;
use crate::engine::node::service::Service;
use crate::engine::sessions::Session;
use crate::model::change::NodeChange;
use crate::model::condition::MAX_SERVICES;
use crate::model::id::{Name, NodeId, PeerId};
use crate::model::input::{Output, Request, Vote};
use crate::model::mesh::HostId;
use crate::model::message::Profile;
use crate::model::service::identify;
use crate::model::wording::roster::{Forgetting, Unplaced, forgotten, service_forgotten};
use crate::time::Moment;

impl Fleet {
    /// Whether a node of this name would get a place, after those that are `ahead` of it.
    pub fn has_room_for<'a>(&self, name: &Name, ahead: impl Iterator<Item = &'a Name>) -> bool {
        let needs_place = |other: &&Name| {
            *other != name
                && self
                    .named(other)
                    .is_none_or(|node| departure(node).is_some())
        };
        let taken = || self.len() - self.departed.len() + ahead.filter(needs_place).count();
        self.by_name.contains_key(name) || taken() < self.cx.settings.max_nodes
    }

    /// Forgets the nodes that left longest ago, if that lets this one in.
    fn make_room_for(&mut self, name: &Name, spared: Option<NodeId>) {
        if self.by_name.contains_key(name) || !self.has_room_for(name, std::iter::empty()) {
            return;
        }
        while self.len() >= self.cx.settings.max_nodes {
            let mut departed = self.departed.iter().map(|&(_, Reverse(id))| id);
            let Some(oldest) = departed.find(|&id| Some(id) != spared) else {
                return;
            };
            self.forget(oldest, forgotten(Forgetting::RosterIsFull(name)), None);
        }
    }

    /// Gives None when the roster is full.
    pub fn admit(&mut self, name: &Name) -> Option<NodeId> {
        if let Some(&id) = self.by_name.get(name) {
            return Some(id);
        }
        let id = self.take_place(name)?;
        let mut node = Host::new(&self.cx, id, name.clone());
        let host = HostId::of(name);
        node.evidence
            .set_witnessed(self.out.paths.witnesses(host).next().is_some());
        self.by_host_id.insert(host, id);
        node.join_groups(&self.cx, &mut self.out);
        self.places[id.0 as usize] = Some(Place::Host(Box::new(node)));
        if self.charted.has_room() {
            self.charted.add(id);
            self.start_chart(id);
        }
        Some(id)
    }

    pub(super) fn admit_service(
        &mut self,
        host: NodeId,
        own_name: &Name,
    ) -> Result<NodeId, Unplaced> {
        let node = self.host(host).ok_or(Unplaced::HostIsGone)?;
        let (name, _) =
            identify(&node.name, node.labels(), own_name).map_err(Unplaced::BadIdentity)?;
        // An agent that keeps naming other services must not fill the roster with the old ones.
        if self.services_of(host).count() >= 2 * MAX_SERVICES {
            let oldest = self
                .services_of(host)
                .find(|service| !service.evidence.is_reported());
            let oldest = oldest.ok_or(Unplaced::HostIsFull)?.id;
            self.forget(oldest, forgotten(Forgetting::HostIsFull(&name)), None);
        }
        let (id, expected, maintained_until) = match self.named(&name) {
            Some(other) if other.liveness().incarnation().is_some() => {
                return Err(Unplaced::NameTaken(name));
            }
            // The node was expected, and only now turns out to be a service.
            Some(other) => {
                let place = (other.id, other.expected, other.maintained_until);
                let vote = Vote {
                    state: None,
                    ..other.vote(&self.cx)
                };
                self.out.outputs.push(Output::Vote(Box::new(vote)));
                self.vacate(place.0);
                place
            }
            None => {
                self.make_room_for(&name, Some(host));
                let id = self.take_place(&name).ok_or(Unplaced::RosterIsFull)?;
                (id, false, Moment::ZERO)
            }
        };
        let node = self.host(host).ok_or(Unplaced::HostIsGone)?;
        let mut service = Service::new(&self.cx, id, node, own_name.clone(), name);
        self.out.pairs_are_outdated |= node.evidence.mesh().is_some();
        service.expected = expected;
        service.maintained_until = maintained_until;
        self.places[id.0 as usize] = Some(Place::Service(Box::new(service)));
        self.hosted.insert((host, id));
        Ok(id)
    }

    fn take_place(&mut self, name: &Name) -> Option<NodeId> {
        if self.by_name.len() >= self.cx.settings.max_nodes {
            return None;
        }
        let id = self.vacant.pop().unwrap_or_else(|| {
            self.places.push(None);
            NodeId(self.places.len() as u32 - 1)
        });
        self.by_name.insert(name.clone(), id);
        Some(id)
    }

    /// Empties a node's place, and leaves its name and its id taken.
    fn vacate(&mut self, id: NodeId) -> Option<Place> {
        let place = self.places.get_mut(id.0 as usize)?.take()?;
        match &place {
            Place::Host(host) => {
                if let Some(entry) = departure(host) {
                    self.departed.remove(&entry);
                }
                self.charted.remove(id);
                self.unplaced.remove(&id);
                self.by_host_id.remove(&HostId::of(&host.name));
            }
            Place::Service(service) => {
                let reports = &service.evidence;
                self.hosted.remove(&(reports.host, id));
                if reports.is_reported() {
                    let hint = service_forgotten(&reports.own_name);
                    self.unplaced.insert(reports.host, hint);
                }
            }
        }
        Some(place)
    }

    pub fn admit_expected(&mut self) {
        let expected: BTreeSet<Name> = self.cx.settings.expected.iter().cloned().collect();
        for name in &expected {
            self.admit(name);
        }
        for index in 0..self.places.len() {
            self.with_node(NodeId(index as u32), |node, _, _| {
                node.expected = expected.contains(&node.name)
            });
        }
    }

    /// Takes a new session, or a change of profile or address. False when the roster is full.
    pub fn greet(&mut self, peer: PeerId, profile: &Profile, address: SocketAddr) -> bool {
        let known = self.cx.sessions.get(peer).map(|session| &session.profile);
        let is_new = known.is_none_or(|known| {
            (&known.name, known.incarnation) != (&profile.name, profile.incarnation)
        });
        if is_new {
            self.close(peer);
        }
        if let Some(id) = (self.id_of(&profile.name)).filter(|&id| self.service(id).is_some()) {
            self.forget(id, forgotten(Forgetting::NameTaken), None);
        }
        self.make_room_for(&profile.name, None);
        let Some(id) = self.admit(&profile.name) else {
            return false;
        };
        self.bind(peer, id, profile, address);
        self.with_host(id, |node, cx, out| {
            if is_new {
                node.evidence.open_session(cx, peer, profile.incarnation);
            } else if node.liveness().peer() == Some(peer) {
                node.take_profile(cx, out);
            }
        });
        true
    }

    fn bind(&mut self, peer: PeerId, id: NodeId, profile: &Profile, address: SocketAddr) {
        let known = self.cx.sessions.get_mut(peer);
        let session = Session {
            profile: profile.clone(),
            address,
            has_lifeline: known.as_ref().is_some_and(|session| session.has_lifeline),
            conditions: known.and_then(|session| session.conditions.take()),
        };
        self.cx.sessions.bind(peer, Some((id, session)));
    }

    pub fn close(&mut self, peer: PeerId) {
        self.with_sender(peer, |node, cx, _| node.evidence.close_session(cx, peer));
        self.cx.sessions.bind(peer, None);
    }

    pub fn release(&mut self, peer: PeerId) {
        let node = self
            .sender(peer)
            .filter(|node| node.liveness().peer() == Some(peer));
        if let Some(node) = node {
            let why = if node.liveness().is_target() {
                Forgetting::NoLongerATarget
            } else {
                Forgetting::Moved
            };
            self.forget(node.id, forgotten(why), None);
        }
    }

    /// A host's services go with it. An expected node comes straight back as `unseen`.
    pub fn forget(&mut self, id: NodeId, why: String, origin: Option<&str>) {
        for service in self.service_ids(id) {
            self.forget(service, forgotten(Forgetting::HostForgotten), origin);
        }
        let Some(mut place) = self.vacate(id) else {
            return;
        };
        let node = place.node_mut();
        let Self { cx, out, .. } = self;
        node.file_everything(cx, out);
        let event = node
            .event(cx, NodeChange::Forgotten)
            .explained(why)
            .ordered_by(origin);
        let vote = Vote {
            state: None,
            event: Some(Box::new(event.clone())),
            ..node.vote(cx)
        };
        out.emit(event);
        out.pairs_are_outdated |= !out.paths.is_empty();
        out.paths.take_vote(cx.now, &vote);
        out.outputs.push(Output::Vote(Box::new(vote)));
        for peer in cx.sessions.peers_of(id) {
            cx.sessions.bind(peer, None);
            out.request(peer, Request::Close);
        }
        out.groups.forget(cx.now, id);
        out.probes.due.retain(|&(probed, _)| probed != id);
        self.by_name.remove(&node.name);
        self.vacant.push(id);
        if node.expected
            && let Some(id) = self.admit(&node.name)
        {
            self.with_node(id, |node, _, _| node.expected = true);
        }
    }
}
