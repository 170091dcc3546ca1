//! The nodes on the roster: admitting, forgetting and restoring them, and keeping their deadlines.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use super::charted::Charted;
use super::context::Context;
use super::deadlines::Deadlines;
use super::node::Node;
use super::results::Results;
use super::sessions::Session;
use crate::model::event::{Event, EventKind, State};
use crate::model::id::{Name, NodeId, PeerId};
use crate::model::input::{OpenSession, Output, Request, Roster, Vote};
use crate::model::message::Profile;

#[derive(Clone, Default)]
pub struct Fleet {
    pub cx: Context,
    pub out: Results,
    pub deadlines: Deadlines,
    nodes: Vec<Option<Box<Node>>>,
    by_name: BTreeMap<Name, NodeId>,
    vacant: Vec<NodeId>,
    /// The unexpected nodes that have left, whose places a full roster gives to newcomers.
    departed: BTreeSet<NodeId>,
    charted: Charted,
}

fn has_departed(node: &Node) -> bool {
    node.liveness().state() == State::Left && !node.expected
}

impl Fleet {
    pub fn len(&self) -> usize {
        self.by_name.len()
    }

    pub fn node(&self, id: NodeId) -> Option<&Node> {
        self.nodes.get(id.0 as usize)?.as_deref()
    }

    pub fn named(&self, name: &str) -> Option<&Node> {
        self.node(*self.by_name.get(name)?)
    }

    pub fn sender(&self, peer: PeerId) -> Option<&Node> {
        self.node(self.cx.sessions.node_of(peer)?)
    }

    pub fn by_name(&self) -> impl Iterator<Item = &Node> {
        self.by_name.values().filter_map(|&id| self.node(id))
    }

    /// Every change to a node goes through here, so that it is reported and its deadline is never stale.
    pub fn with_node(
        &mut self,
        id: NodeId,
        change: impl FnOnce(&mut Node, &Context, &mut Results),
    ) {
        if let Some(Some(node)) = self.nodes.get_mut(id.0 as usize) {
            let had_departed = has_departed(node);
            change(node, &self.cx, &mut self.out);
            node.report_changes(&self.cx, &mut self.out);
            if has_departed(node) {
                self.departed.insert(id);
            } else if had_departed {
                self.departed.remove(&id);
            }
            self.deadlines
                .set(id, node.next_deadline(&self.cx).max(self.cx.now));
        }
    }

    pub fn with_sender(
        &mut self,
        peer: PeerId,
        change: impl FnOnce(&mut Node, &Context, &mut Results),
    ) {
        if let Some(id) = self.cx.sessions.node_of(peer) {
            self.with_node(id, change);
        }
    }

    pub fn with_every_node(&mut self, mut change: impl FnMut(&mut Node, &Context, &mut Results)) {
        for index in 0..self.nodes.len() {
            self.with_node(NodeId(index as u32), &mut change);
        }
    }

    pub fn serve_deadlines(&mut self, id: NodeId) {
        let (mut abandoned, mut needs_chart) = (false, false);
        self.with_node(id, |node, cx, out| {
            let was = node.liveness().state();
            node.serve_deadlines(cx, out);
            abandoned = node.forgotten_at(cx) <= cx.now;
            needs_chart = node.liveness().state() != was && !node.analytics.has_chart();
        });
        if abandoned {
            let silence = self.cx.settings.forget_after;
            self.forget(id, format!("silent for {silence}"), None);
        } else if needs_chart && self.charted.limit > 0 {
            self.charted.add(id);
            self.start_chart(id);
        }
    }

    pub fn report_group_changes(&mut self) {
        for (group, trusted) in self.out.groups.take_changes() {
            let event = self.cx.event(EventKind::of_trust(trusted));
            let group = Some(self.out.groups.specs()[group].name.clone());
            self.out.emit(Event { group, ..event });
            // Scorecards note when a group noticed a fault.
            for node in self.nodes.iter_mut().flatten() {
                node.report_changes(&self.cx, &mut self.out);
            }
        }
    }

    /// `ahead` are the names that will be greeted first.
    pub fn has_room_for<'a>(&self, name: &Name, ahead: impl Iterator<Item = &'a Name>) -> bool {
        let needs_place =
            |other: &&Name| *other != name && self.named(other).is_none_or(has_departed);
        let taken = || self.len() - self.departed.len() + ahead.filter(needs_place).count();
        self.by_name.contains_key(name) || taken() < self.cx.settings.max_nodes
    }

    /// Forgets the nodes that left longest ago, if that lets this one in.
    fn make_room_for(&mut self, name: &Name) {
        if self.by_name.contains_key(name) || !self.has_room_for(name, std::iter::empty()) {
            return;
        }
        while self.len() >= self.cx.settings.max_nodes {
            let departed = self.departed.iter().filter_map(|&id| self.node(id));
            let Some(oldest) = departed.max_by_key(|it| it.liveness().silence(self.cx.now)) else {
                return;
            };
            self.forget(
                oldest.id,
                format!("it had left, and {name} needs its place (max_nodes)"),
                None,
            );
        }
    }

    /// None when the roster is full.
    pub fn admit(&mut self, name: &Name) -> Option<NodeId> {
        if let Some(&id) = self.by_name.get(name) {
            return Some(id);
        }
        if self.by_name.len() >= self.cx.settings.max_nodes {
            return None;
        }
        let id = self.vacant.pop().unwrap_or_else(|| {
            self.nodes.push(None);
            NodeId(self.nodes.len() as u32 - 1)
        });
        let node = Node::new(&self.cx, id, name.clone());
        self.out.groups.admit(self.cx.now, id, name, node.labels());
        self.nodes[id.0 as usize] = Some(Box::new(node));
        self.by_name.insert(name.clone(), id);
        if self.charted.has_room() {
            self.charted.add(id);
            self.start_chart(id);
        }
        Some(id)
    }

    pub fn admit_expected(&mut self) {
        let expected: BTreeSet<Name> = self.cx.settings.expected.iter().cloned().collect();
        for name in &expected {
            self.admit(name);
        }
        self.with_every_node(|node, _, _| node.expected = expected.contains(&node.name));
    }

    /// Takes a new session, or a change of profile or address. False when the roster is full.
    pub fn greet(&mut self, peer: PeerId, profile: &Profile, address: SocketAddr) -> bool {
        let known = self.cx.sessions.get(peer).map(|it| &it.profile);
        let is_new = known
            .is_none_or(|it| (&it.name, it.incarnation) != (&profile.name, profile.incarnation));
        if is_new {
            self.close(peer);
        }
        self.make_room_for(&profile.name);
        let Some(id) = self.admit(&profile.name) else {
            return false;
        };
        self.bind(peer, id, profile, address);
        self.with_node(id, |node, cx, out| {
            if is_new {
                node.open_session(cx, peer, profile.incarnation);
            } else if node.liveness().peer() == Some(peer) {
                node.take_profile(cx, out);
            }
        });
        true
    }

    fn bind(&mut self, peer: PeerId, id: NodeId, profile: &Profile, address: SocketAddr) {
        let profile = profile.clone();
        self.cx
            .sessions
            .bind(peer, Some((id, Session { profile, address })));
    }

    pub fn close(&mut self, peer: PeerId) {
        self.with_sender(peer, |node, cx, _| node.close_session(cx, peer));
        self.cx.sessions.bind(peer, None);
    }

    pub fn release(&mut self, peer: PeerId) {
        let node = self
            .sender(peer)
            .filter(|node| node.liveness().peer() == Some(peer));
        if let Some(id) = node.map(|node| node.id) {
            self.forget(id, "it moved to other monitors".into(), None);
        }
    }

    /// An expected node comes straight back as `unseen`.
    pub fn forget(&mut self, id: NodeId, why: String, origin: Option<&str>) {
        let Some(mut node) = self.nodes.get_mut(id.0 as usize).and_then(Option::take) else {
            return;
        };
        let Self { cx, out, .. } = self;
        node.file_everything(cx, out);
        let event = Event {
            detail: Some(why),
            origin: origin.map(str::to_owned),
            ..node.event(cx, EventKind::Forgotten)
        };
        let vote = Vote {
            state: None,
            event: Some(event.clone()),
            ..node.vote(cx)
        };
        out.emit(event);
        out.outputs.push(Output::Vote(Box::new(vote)));
        for peer in cx.sessions.peers_of(id) {
            cx.sessions.bind(peer, None);
            out.request(peer, Request::Close);
        }
        out.groups.forget(cx.now, id);
        out.probes.due.retain(|&(node, _)| node != id);
        self.charted.remove(id);
        self.departed.remove(&id);
        self.by_name.remove(&node.name);
        self.vacant.push(id);
        if let Some(id) = node.expected.then(|| self.admit(&node.name)).flatten() {
            self.with_node(id, |node, _, _| node.expected = true);
        }
    }

    pub fn roster(&self) -> Roster {
        let open = |(peer, session): (PeerId, &Session)| OpenSession {
            peer,
            profile: session.profile.clone(),
            address: session.address,
        };
        Roster {
            nodes: self
                .by_name()
                .map(|node| node.remembered(&self.cx))
                .collect(),
            sessions: self.cx.sessions.iter().map(open).collect(),
        }
    }

    /// With open sessions the run goes on where it was. Without them, the monitor has restarted.
    pub fn restore(&mut self, roster: &Roster) {
        let goes_on = !roster.sessions.is_empty();
        for was in &roster.nodes {
            if let Some(id) = self.admit(&was.name) {
                self.with_node(id, |node, cx, out| node.restore(cx, out, was, goes_on));
            }
        }
        for OpenSession {
            peer,
            profile,
            address,
        } in &roster.sessions
        {
            let Some(&id) = self.by_name.get(&profile.name) else {
                continue;
            };
            self.bind(*peer, id, profile, *address);
            self.with_node(id, |node, cx, _| {
                if node.liveness().incarnation() == Some(profile.incarnation) {
                    node.open_session(cx, *peer, profile.incarnation);
                }
            });
        }
    }

    pub fn set_chart_limit(&mut self, limit: usize) {
        self.charted.limit = limit;
        self.evict_charts();
    }

    pub fn pin_chart(&mut self, name: &Name) {
        if let Some(&id) = self.by_name.get(name) {
            self.charted.pin(id);
            self.start_chart(id);
        }
    }

    fn start_chart(&mut self, id: NodeId) {
        if let Some(node) = &mut self.nodes[id.0 as usize] {
            let heard = node.liveness().heard();
            node.analytics.start_chart(heard);
        }
        self.evict_charts();
    }

    fn evict_charts(&mut self) {
        while let Some(id) = self.charted.evict() {
            if let Some(node) = &mut self.nodes[id.0 as usize] {
                node.analytics.stop_chart();
            }
        }
    }
}
