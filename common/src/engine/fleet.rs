//! The nodes on the roster: admitting, forgetting and restoring them, and keeping their deadlines.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use super::charted::Charted;
use super::context::Context;
use super::deadlines::Deadlines;
use super::node::Node;
use super::results::Results;
use super::service::Service;
use super::sessions::Session;
use crate::mesh::PathChange;
use crate::model::change::{Change, NodeChange};
use crate::model::condition::{Condition, Conditions, MAX_SERVICES};
use crate::model::event::State;
use crate::model::fault::{Notice, Order};
use crate::model::id::{Name, NodeId, NodeKind, PeerId};
use crate::model::input::{LifelineNews, OpenSession, Output, Request, Roster, Vote};
use crate::model::mesh::{HostId, Question};
use crate::model::message::Profile;
use crate::model::service::identify;
use crate::time::{Moment, Span};

/// A node that a group still misses is considered for forgetting again after this time.
const FORGETTING_RETRY: Span = Span::from_secs(10);

#[derive(Clone, Default)]
pub struct Fleet {
    pub cx: Context,
    pub out: Results,
    pub deadlines: Deadlines,
    /// These are the hosts. A service's place here is empty.
    nodes: Vec<Option<Box<Node>>>,
    services: BTreeMap<NodeId, Service>,
    /// Each is a host and one of its services.
    hosted: BTreeSet<(NodeId, NodeId)>,
    /// Why a service that a host reports is not on the roster, by host.
    unplaced: BTreeMap<NodeId, String>,
    by_name: BTreeMap<Name, NodeId>,
    by_host_id: BTreeMap<HostId, NodeId>,
    vacant: Vec<NodeId>,
    /// The unexpected nodes that have left, whose places a full roster gives to newcomers.
    /// Each comes after the moment at which it fell silent, so that the first has been gone longest.
    departed: BTreeSet<(i64, Reverse<NodeId>)>,
    charted: Charted,
}

/// Gives its entry in [`Fleet::departed`].
#[inline]
fn departure(node: &Node) -> Option<(i64, Reverse<NodeId>)> {
    let has_departed = node.liveness().state() == State::Left && !node.expected;
    has_departed.then(|| (node.liveness().silent_since_us(), Reverse(node.id)))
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

    pub fn with_host_id(&self, host: HostId) -> Option<&Node> {
        self.node(*self.by_host_id.get(&host)?)
    }

    pub fn sender(&self, peer: PeerId) -> Option<&Node> {
        self.node(self.cx.sessions.node_of(peer)?)
    }

    pub fn id_of(&self, name: &str) -> Option<NodeId> {
        self.by_name.get(name).copied()
    }

    /// The names of hosts and services alike.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.by_name.keys().map(Name::as_str)
    }

    pub fn service(&self, id: NodeId) -> Option<&Service> {
        self.services.get(&id)
    }

    /// Gives a host for itself.
    pub fn host_of(&self, id: NodeId) -> Option<&Node> {
        self.node(self.service(id).map_or(id, |service| service.host))
    }

    /// Gives the host of a service, and any other node for itself.
    pub fn host_named(&self, name: &str) -> Option<&Node> {
        self.host_of(self.id_of(name)?)
    }

    pub fn services(&self) -> impl Iterator<Item = &Service> {
        self.services.values()
    }

    pub fn services_of(&self, host: NodeId) -> impl Iterator<Item = &Service> {
        let pairs = self
            .hosted
            .range((host, NodeId(0))..=(host, NodeId(u32::MAX)));
        pairs.filter_map(|(_, id)| self.services.get(id))
    }

    pub fn why_unplaced(&self, host: NodeId) -> Option<&String> {
        self.unplaced.get(&host)
    }

    /// Gives those of hosts and services alike, in the order of their names.
    pub fn ids(&self) -> Vec<NodeId> {
        self.by_name.values().copied().collect()
    }

    /// Gives the hosts.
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
            let before = departure(node);
            change(node, &self.cx, &mut self.out);
            node.report_changes(&self.cx, &mut self.out);
            if let Some(before) = before {
                self.departed.remove(&before);
            }
            if let Some(after) = departure(node) {
                self.departed.insert(after);
            }
            self.deadlines
                .set(id, node.next_deadline(&self.cx).max(self.cx.now));
            if std::mem::take(&mut node.has_news_for_services) {
                self.update_services(id);
            }
        }
    }

    /// Does for a service what [`Self::with_node`] does for a host.
    pub fn with_service(
        &mut self,
        id: NodeId,
        change: impl FnOnce(&mut Service, &Context, &mut Results),
    ) {
        if let Some(service) = self.services.get_mut(&id)
            && let Some(host) = &self.nodes[service.host.0 as usize]
        {
            change(service, &self.cx, &mut self.out);
            service.follow(&self.cx, &mut self.out, host);
            (self.deadlines).set(id, service.next_deadline(&self.cx).max(self.cx.now));
        }
    }

    pub fn take_conditions(&mut self, peer: PeerId, conditions: &Conditions) {
        let Some(host) = self.cx.sessions.node_of(peer) else {
            return;
        };
        if let Some(session) = self.cx.sessions.get_mut(peer) {
            session.keep_lasting(conditions);
        }
        self.update_services(host);
        if self.node(host).and_then(|it| it.liveness().peer()) != Some(peer) {
            return;
        }
        for item in &conditions.items {
            match &item.condition {
                Condition::Service(_) | Condition::RealFaults(_) | Condition::Addresses(_) => {}
                Condition::Mesh(_) => self.with_node(host, Node::follow_mesh),
                Condition::Contention(contention) => self.with_node(host, |node, _, _| {
                    node.analytics.incidents.note_contention(*contention);
                }),
                Condition::CheckLatency {
                    service,
                    buckets,
                    results,
                } => {
                    let found = self.services_of(host).find(|it| it.own_name == *service);
                    if let Some(service) = found
                        .map(|it| it.id)
                        .and_then(|id| self.services.get_mut(&id))
                    {
                        service.note_check_times(self.cx.now, buckets);
                        service.note_check_results(&self.cx, &mut self.out, *results);
                    }
                }
            }
        }
    }

    pub fn take_notice(&mut self, peer: PeerId, notice: &Notice) {
        let Some(host) = self.cx.sessions.node_of(peer) else {
            return;
        };
        if let Some(name) = notice.aim.service() {
            let found = self
                .services_of(host)
                .find(|service| service.own_name == *name);
            if let Some(id) = found.map(|service| service.id) {
                self.with_service(id, |service, cx, out| {
                    service.hear_notice(cx, out, notice, None)
                });
            }
            return;
        }
        let is_new = self
            .node(host)
            .is_some_and(|node| !node.faults().has_heard(notice.id));
        self.with_node(host, |node, cx, out| {
            node.hear_notice(cx, out, notice, None)
        });
        if is_new && notice.obeyed && notice.order == Order::Recover {
            let services: Vec<_> = self.services_of(host).map(|service| service.id).collect();
            for id in services {
                self.with_service(id, Service::end_faults);
            }
        }
    }

    /// No host can speak for itself this way, nor for one that it does not report on.
    pub fn take_reached(&mut self, peer: PeerId, Question { host, asked }: Question) {
        let witness = self
            .sender(peer)
            .filter(|it| it.mesh().is_some_and(|it| it.report.on(host).is_some()));
        if let Some((witness, node)) = witness.zip(self.with_host_id(host))
            && witness.id != node.id
        {
            self.with_node(node.id, |node, cx, _| node.hear_reached(cx, asked));
        }
    }

    pub fn take_lifeline_news(&mut self, peer: PeerId, news: LifelineNews) {
        if let Some(session) = self.cx.sessions.get_mut(peer) {
            use LifelineNews::{Acknowledged, Answered, Opened};
            session.has_lifeline = matches!(news, Opened | Acknowledged | Answered);
        }
        self.with_sender(peer, |node, cx, _| node.hear_lifeline(cx, peer, news));
    }

    /// A service that was forgotten, or for which there was no room, gets its place if it can.
    pub fn place_missing_services(&mut self, peer: PeerId) {
        if let Some(host) = self.cx.sessions.node_of(peer)
            && self.unplaced.contains_key(&host)
        {
            self.update_services(host);
        }
    }

    fn update_services(&mut self, host: NodeId) {
        let session = self.node(host).and_then(|it| it.judged_session(&self.cx));
        let reports = session.into_iter().flat_map(Session::services);
        let is_new = |name: &Name| self.services_of(host).all(|it| it.own_name != *name);
        let new: Vec<_> = reports
            .map(|(_, it)| it.name.clone())
            .filter(is_new)
            .collect();
        self.unplaced.remove(&host);
        for name in new {
            if let Err(why) = self.admit_service(host, &name) {
                let hint = format!("its service {name} is not watched: {why}");
                self.unplaced.insert(host, hint);
            }
        }
        for id in self.services_of(host).map(|it| it.id).collect::<Vec<_>>() {
            self.with_service(id, |_, _, _| {});
        }
    }

    fn admit_service(&mut self, host: NodeId, own_name: &Name) -> Result<NodeId, String> {
        let node = self.node(host).ok_or("its host is gone")?;
        let (name, _) = identify(&node.name, node.labels(), own_name)?;
        // An agent that keeps naming other services must not fill the roster with the old ones.
        if self.services_of(host).count() >= 2 * MAX_SERVICES {
            let oldest = self.services_of(host).find(|it| !it.is_reported());
            let oldest = oldest.ok_or("its host has too many services")?.id;
            self.forget(oldest, format!("{name} needs its place"), None);
        }
        let (id, expected, maintained_until) = match self.named(&name) {
            Some(other) if other.liveness().incarnation().is_some() => {
                return Err(format!("an agent of its own has the name {name}"));
            }
            // It was expected, and only now turns out to be a service.
            Some(other) => {
                let place = (other.id, other.expected, other.maintained_until);
                let vote = Vote {
                    state: None,
                    ..other.vote(&self.cx)
                };
                self.out.outputs.push(Output::Vote(Box::new(vote)));
                let node = self.nodes[place.0.0 as usize].take();
                if let Some(entry) = node.as_deref().and_then(departure) {
                    self.departed.remove(&entry);
                }
                self.charted.remove(place.0);
                self.by_host_id.remove(&HostId::of(&name));
                place
            }
            None => {
                self.make_room_for(&name, Some(host));
                let id = self
                    .take_place(&name)
                    .ok_or("the monitor is at its max_nodes")?;
                (id, false, Moment::ZERO)
            }
        };
        let node = self.node(host).ok_or("its host is gone")?;
        let mut service = Service::new(&self.cx, id, node, own_name.clone(), name);
        self.out.pairs_are_outdated |= self.nodes[host.0 as usize]
            .as_ref()
            .is_some_and(|it| it.mesh().is_some());
        (service.expected, service.maintained_until) = (expected, maintained_until);
        self.services.insert(id, service);
        self.hosted.insert((host, id));
        Ok(id)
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
        self.with_service(id, |service, cx, _| {
            abandoned = service.forgotten_at(cx) <= cx.now;
        });
        self.with_node(id, |node, cx, out| {
            let was = node.liveness().state();
            node.serve_deadlines(cx, out);
            abandoned = node.forgotten_at(cx) <= cx.now;
            needs_chart = node.liveness().state() != was && !node.analytics.has_chart();
        });
        if abandoned && self.is_missed(id) {
            let until = self.cx.now + FORGETTING_RETRY;
            self.with_service(id, |service, _, _| service.kept_until = until);
            self.with_node(id, |node, _, _| node.kept_until = until);
        } else if abandoned {
            let silence = self.cx.settings.forget_after;
            self.forget(id, format!("silent for {silence}"), None);
        } else if needs_chart && self.charted.limit > 0 {
            self.charted.add(id);
            self.start_chart(id);
        }
    }

    /// Whether a group that is not trusted lacks the node, or one of its services.
    fn is_missed(&self, id: NodeId) -> bool {
        let mut family = self.services_of(id).map(|service| service.id).chain([id]);
        family.any(|member| self.out.groups.misses(member))
    }

    #[cold]
    fn report_path_changes(&mut self) {
        let (changes, rewitnessed) = self.out.paths.take_news();
        for change in changes.iter().filter_map(PathChange::to_tell) {
            self.out.emit(self.cx.event(change));
        }
        (self.out.groups).set_paths(self.cx.now, changes.iter().filter_map(PathChange::counts));
        for host in rewitnessed {
            let exist = self.out.paths.witnesses(host).next().is_some();
            if let Some(&id) = self.by_host_id.get(&host) {
                self.with_node(id, |node, _, _| node.set_witnessed(exist));
            }
        }
    }

    /// Tells what the changes to nodes have done to paths and groups.
    pub fn report_group_changes(&mut self) {
        while self.out.paths.has_news() {
            self.report_path_changes();
        }
        for (group, trusted) in self.out.groups.take_changes() {
            let group = self.out.groups.specs()[group].name.clone();
            self.out
                .emit(self.cx.event(Change::Trust { group, trusted }));
            // Scorecards note when a group noticed a fault.
            for id in std::mem::take(&mut self.out.injected) {
                let faults = if let Some(service) = self.services.get_mut(&id) {
                    service.score(&self.cx, &mut self.out);
                    service.faults()
                } else if let Some(node) = &mut self.nodes[id.0 as usize] {
                    node.report_changes(&self.cx, &mut self.out);
                    node.faults()
                } else {
                    continue;
                };
                self.out.injected.extend((!faults.is_empty()).then_some(id));
            }
        }
    }

    /// `ahead` are the names that will be greeted first.
    pub fn has_room_for<'a>(&self, name: &Name, ahead: impl Iterator<Item = &'a Name>) -> bool {
        let needs_place = |other: &&Name| {
            *other != name && self.named(other).is_none_or(|it| departure(it).is_some())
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
            self.forget(
                oldest,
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
        let id = self.take_place(name)?;
        let (mut node, host) = (Node::new(&self.cx, id, name.clone()), HostId::of(name));
        node.set_witnessed(self.out.paths.witnesses(host).next().is_some());
        self.by_host_id.insert(host, id);
        (self.out.groups).admit(self.cx.now, id, NodeKind::Host, name, node.labels());
        self.nodes[id.0 as usize] = Some(Box::new(node));
        if self.charted.has_room() {
            self.charted.add(id);
            self.start_chart(id);
        }
        Some(id)
    }

    fn take_place(&mut self, name: &Name) -> Option<NodeId> {
        if self.by_name.len() >= self.cx.settings.max_nodes {
            return None;
        }
        let id = self.vacant.pop().unwrap_or_else(|| {
            self.nodes.push(None);
            NodeId(self.nodes.len() as u32 - 1)
        });
        self.by_name.insert(name.clone(), id);
        Some(id)
    }

    pub fn admit_expected(&mut self) {
        let expected: BTreeSet<Name> = self.cx.settings.expected.iter().cloned().collect();
        for name in &expected {
            self.admit(name);
        }
        self.with_every_node(|node, _, _| node.expected = expected.contains(&node.name));
        for id in self.services.keys().copied().collect::<Vec<_>>() {
            self.with_service(id, |it, _, _| it.expected = expected.contains(&it.name));
        }
    }

    /// Takes a new session, or a change of profile or address. False when the roster is full.
    pub fn greet(&mut self, peer: PeerId, profile: &Profile, address: SocketAddr) -> bool {
        let known = self.cx.sessions.get(peer).map(|it| &it.profile);
        let is_new = known
            .is_none_or(|it| (&it.name, it.incarnation) != (&profile.name, profile.incarnation));
        if is_new {
            self.close(peer);
        }
        if let Some(id) = (self.id_of(&profile.name)).filter(|id| self.services.contains_key(id)) {
            self.forget(id, "an agent of its own has taken its name".into(), None);
        }
        self.make_room_for(&profile.name, None);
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
        let known = self.cx.sessions.get_mut(peer);
        let session = Session {
            profile: profile.clone(),
            address,
            has_lifeline: known.as_ref().is_some_and(|it| it.has_lifeline),
            conditions: known.and_then(|it| it.conditions.take()),
        };
        self.cx.sessions.bind(peer, Some((id, session)));
    }

    pub fn close(&mut self, peer: PeerId) {
        self.with_sender(peer, |node, cx, _| node.close_session(cx, peer));
        self.cx.sessions.bind(peer, None);
    }

    pub fn release(&mut self, peer: PeerId) {
        let node = self
            .sender(peer)
            .filter(|node| node.liveness().peer() == Some(peer));
        if let Some(node) = node {
            let why = if node.liveness().is_target() {
                "it is no longer a target"
            } else {
                "it moved to other monitors"
            };
            self.forget(node.id, why.into(), None);
        }
    }

    /// A host's services go with it. An expected node comes straight back as `unseen`.
    pub fn forget(&mut self, id: NodeId, why: String, origin: Option<&str>) {
        for service in self.services_of(id).map(|it| it.id).collect::<Vec<_>>() {
            self.forget(service, "its host is forgotten".into(), origin);
        }
        let Self { cx, out, .. } = self;
        let (event, vote, expected) = if let Some(mut service) = self.services.remove(&id) {
            service.file_everything(cx, out);
            self.hosted.remove(&(service.host, id));
            let hint = format!("its service {} was forgotten", service.own_name);
            self.unplaced
                .extend(service.is_reported().then_some((service.host, hint)));
            let event = service.event(cx, NodeChange::Forgotten);
            (event, service.vote(), service.expected)
        } else if let Some(mut node) = self.nodes.get_mut(id.0 as usize).and_then(Option::take) {
            node.file_everything(cx, out);
            if let Some(entry) = departure(&node) {
                self.departed.remove(&entry);
            }
            let event = node.event(cx, NodeChange::Forgotten);
            (event, node.vote(cx), node.expected)
        } else {
            return;
        };
        let event = event.explained(why).ordered_by(origin);
        let name = vote.node.clone();
        let vote = Vote {
            state: None,
            event: Some(Box::new(event.clone())),
            ..vote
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
        out.probes.due.retain(|&(node, _)| node != id);
        self.charted.remove(id);
        self.unplaced.remove(&id);
        self.by_name.remove(&name);
        self.by_host_id.remove(&HostId::of(&name));
        self.vacant.push(id);
        if let Some(id) = expected.then(|| self.admit(&name)).flatten() {
            self.with_node(id, |node, _, _| node.expected = true);
        }
    }

    pub fn roster(&self) -> Roster {
        let open = |(peer, session): (PeerId, &Session)| OpenSession {
            peer,
            profile: session.profile.clone(),
            address: session.address,
            conditions: session.conditions.as_deref().cloned(),
            has_lifeline: session.has_lifeline,
        };
        Roster {
            nodes: self
                .by_name()
                .map(|node| node.remembered(&self.cx))
                .collect(),
            sessions: self.cx.sessions.iter().map(open).collect(),
            services: self.services().map(|it| it.remembered(&self.cx)).collect(),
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
        for was in &roster.services {
            if let Some(host) = self.named(&was.reported.host).map(|node| node.id)
                && let Ok(id) = self.admit_service(host, &was.name)
            {
                self.with_service(id, |service, cx, out| {
                    service.restore(cx, out, was, goes_on)
                });
            }
        }
        for open in &roster.sessions {
            let (peer, profile) = (open.peer, &open.profile);
            let Some(id) = self.named(&profile.name).map(|node| node.id) else {
                continue;
            };
            let session = Session {
                profile: profile.clone(),
                address: open.address,
                has_lifeline: open.has_lifeline,
                conditions: open.conditions.clone().map(Box::new),
            };
            self.cx.sessions.bind(peer, Some((id, session)));
            self.with_node(id, |node, cx, _| {
                if node.liveness().incarnation() == Some(profile.incarnation) {
                    node.open_session(cx, peer, profile.incarnation);
                }
            });
        }
    }

    pub fn set_chart_limit(&mut self, limit: usize) {
        self.charted.limit = limit;
        self.evict_charts();
    }

    pub fn pin_chart(&mut self, name: &Name) {
        if let Some(id) = self.id_of(name) {
            let id = self.service(id).map_or(id, |service| service.host);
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
