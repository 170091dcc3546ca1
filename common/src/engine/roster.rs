//! Who is on the roster: admitting, forgetting, and remembering across a restart.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use super::Engine;
use super::context::{Context, Session};
use super::node::Node;
use crate::model::event::{Event, EventKind, State};
use crate::model::id::{Name, NodeId, PeerId};
use crate::model::input::{OpenSession, Output, Rejection, Remembered, Request, Roster, Vote};
use crate::model::message::{MAX_INTERVAL, MIN_INTERVAL, Profile};
use crate::time::Span;

/// Time for agents to notice that the monitor has restarted and to open new sessions.
const TIME_TO_REJOIN: Span = Span::from_secs(2);

impl Engine {
    /// None when the roster is full.
    fn admit(&mut self, name: &Name) -> Option<NodeId> {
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
        self.cx.groups.admit(self.cx.now, id, name, &node.labels);
        self.nodes[id.0 as usize] = Some(Box::new(node));
        self.by_name.insert(name.clone(), id);
        if self.charted.has_room() {
            self.start_chart(id);
        }
        Some(id)
    }

    pub(super) fn expect_nodes(&mut self) {
        let expected: BTreeSet<Name> = self.cx.settings.expected.iter().cloned().collect();
        for name in &expected {
            self.admit(name);
        }
        self.with_every_node(|node, _| node.expected = expected.contains(&node.name));
    }

    pub(super) fn greet(&mut self, peer: PeerId, profile: &Profile, address: SocketAddr) {
        let same_agent = |known: &Session| {
            (&known.profile.name, known.profile.incarnation) == (&profile.name, profile.incarnation)
        };
        let is_new = !self.cx.session(peer).is_some_and(same_agent);
        if is_new {
            self.close(peer);
        }
        let Some(id) = self.admit(&profile.name) else {
            self.cx.outputs.push(Output::Request(peer, Request::Close));
            return self
                .refusals
                .count(&mut self.cx, Rejection::NodeLimit, 1, address);
        };
        self.refusals.forget_unproven(&profile.name);
        self.cx.bind(
            peer,
            Some((
                id,
                Session {
                    profile: profile.clone(),
                    address,
                },
            )),
        );
        self.with_node(id, |node, cx| node.greet(cx, peer, is_new));
    }

    pub(super) fn close(&mut self, peer: PeerId) {
        self.with_sender(peer, |node, cx| node.lose_session(cx, peer));
        self.cx.bind(peer, None);
    }

    pub(super) fn release(&mut self, peer: PeerId) {
        let node = self.cx.node_of(peer).and_then(|id| self.node(id));
        if let Some(id) = node
            .filter(|node| node.peer == Some(peer))
            .map(|node| node.id)
        {
            self.forget(id, "it moved to other monitors".into(), None);
        }
    }

    pub(super) fn hear_unproven(&mut self, name: &Name, address: SocketAddr) {
        if let Some(unproven) = self.refusals.note_unproven(self.cx.now, name, address)
            && let Some(id) = self.admit(name)
        {
            self.with_node(id, |node, cx| node.hear_unproven(cx, unproven));
        }
    }

    /// An expected node comes straight back as `unseen`.
    pub(super) fn forget(&mut self, id: NodeId, why: String, origin: Option<&str>) {
        self.stop_chart(id);
        let Some(mut node) = self.nodes.get_mut(id.0 as usize).and_then(Option::take) else {
            return;
        };
        let cx = &mut self.cx;
        node.file_everything(cx);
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
        cx.tell(event);
        cx.outputs.push(Output::Vote(Box::new(vote)));
        for peer in cx.peers_of(id) {
            cx.bind(peer, None);
            cx.outputs.push(Output::Request(peer, Request::Close));
        }
        cx.groups.forget(cx.now, id);
        cx.probes_due.retain(|&(node, _)| node != id);
        self.by_name.remove(&node.name);
        self.vacant.push(id);
        if let Some(id) = node.expected.then(|| self.admit(&node.name)).flatten() {
            self.with_node(id, |node, _| node.expected = true);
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
                .nodes_by_name()
                .map(|node| node.remembered(&self.cx))
                .collect(),
            sessions: self.cx.sessions().map(open).collect(),
        }
    }

    /// With open sessions the run goes on where it was; without, the monitor has restarted.
    pub(super) fn restore(&mut self, roster: &Roster) {
        let goes_on = !roster.sessions.is_empty();
        for remembered in &roster.nodes {
            if let Some(id) = self.admit(&remembered.name) {
                self.with_node(id, |node, cx| node.recall(cx, remembered, goes_on));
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
            let session = Session {
                profile: profile.clone(),
                address: *address,
            };
            self.cx.bind(*peer, Some((id, session)));
            self.with_node(id, |node, cx| {
                if node.incarnation == Some(profile.incarnation) {
                    node.adopt(cx, *peer);
                }
            });
        }
    }
}

impl Node {
    fn remembered(&self, cx: &Context) -> Remembered {
        let yet_to_rejoin = self.state == State::Unseen && self.awaited;
        Remembered {
            name: self.name.clone(),
            labels: self.labels.clone(),
            state: if yet_to_rejoin {
                State::Unknown
            } else {
                self.state
            },
            interval: self.interval,
            incarnation: self.incarnation,
            silence: cx.now.since(self.heard) + self.earlier_silence,
            maintenance_left: self.maintained_until.since(cx.now),
            learnt: self.learnt(cx),
        }
    }

    fn recall(&mut self, cx: &mut Context, was: &Remembered, goes_on: bool) {
        self.labels = was.labels.clone();
        cx.groups.admit(cx.now, self.id, &self.name, &self.labels);
        (self.incarnation, self.judged_incarnation) = (was.incarnation, was.incarnation);
        self.interval = was.interval.clamp(MIN_INTERVAL, MAX_INTERVAL);
        self.maintained_until = cx.now + was.maintenance_left;
        self.rebuild_bank(cx, &was.learnt);
        self.awaited =
            was.incarnation.is_some() && !matches!(was.state, State::Unseen | State::Left);
        self.changed = true;
        if goes_on {
            (self.state, self.heard) = (was.state, cx.now - was.silence);
        } else {
            self.state = if was.state == State::Left {
                State::Left
            } else {
                State::Unseen
            };
            (self.heard, self.earlier_silence) = (cx.now, was.silence);
            self.probing.confirmed = cx.now + TIME_TO_REJOIN;
        }
    }
}
