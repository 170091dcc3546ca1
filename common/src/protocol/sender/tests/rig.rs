//! One agent, some monitors, and a network that a test can watch and break.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use crate::model::fault::{AimedOrder, Fault, FaultKind, Order, OrderId};
use crate::model::id::{MonitorId, Name, PeerId};
use crate::model::input::{Input, Rejection, Request};
use crate::model::message::{Beat, Profile};
use crate::protocol::auth::ClusterKey;
use crate::protocol::gateway::{self, Gateway};
use crate::protocol::sender::{self, Config, Note, Sender};
use crate::protocol::wire::{Frame, Kind, MAX_DATAGRAM};
use crate::time::{Moment, Span};

pub const INTERVAL: Span = Span::from_millis(100);
pub const DELAY: Span = Span::from_millis(1);
const MAX_NODES: usize = 10;
const TICK: Span = Span::from_millis(10);

pub fn span(text: &str) -> Span {
    text.parse().unwrap()
}

pub fn cluster_key(number: u8) -> ClusterKey {
    ClusterKey::from_bytes([number; 32])
}

/// Monitor `index` listens on port 1 of this host, and on its other ports too.
pub fn address(index: usize) -> SocketAddr {
    ([10, 0, 0, index as u8], 1).into()
}

/// With a key under cluster key 1, and open to faults.
pub fn config(name: &str) -> Config {
    let mut config = Config::new(name.parse().unwrap(), INTERVAL);
    config.key = Some(cluster_key(1).node_key(&config.name));
    config.allow_faults = true;
    config
}

pub fn begin(kind: FaultKind, length: &str) -> Order {
    let length = span(length);
    Order::Begin(Fault { kind, length })
}

#[derive(Clone, Debug)]
pub struct Packet {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub bytes: Vec<u8>,
}

impl Packet {
    pub fn kind(&self) -> Kind {
        Frame::read(&self.bytes).unwrap().kind
    }
}

/// What one side has put out.
#[derive(Default)]
pub struct Outbox {
    now: Moment,
    roster: BTreeSet<Name>,
    pub unsent: Vec<(SocketAddr, Vec<u8>)>,
    pub to_peers: Vec<(SocketAddr, Vec<u8>)>,
    pub notes: Vec<Note>,
    pub inputs: Vec<(Moment, Input)>,
    pub forwarded: Vec<Vec<u8>>,
    /// An agent that makes no real faults has None.
    pub real_orders: Option<Vec<(OrderId, AimedOrder)>>,
}

impl sender::Sink for Outbox {
    fn send(&mut self, to: SocketAddr, datagram: &[u8]) {
        assert!(datagram.len() <= MAX_DATAGRAM);
        self.unsent.push((to, datagram.to_vec()));
    }

    fn send_to_peer(&mut self, to: SocketAddr, datagram: &[u8]) {
        self.to_peers.push((to, datagram.to_vec()));
    }

    fn note(&mut self, note: Note) {
        self.notes.push(note);
    }

    fn carry_out(&mut self, id: OrderId, order: &AimedOrder) -> bool {
        let taken = self.real_orders.as_mut();
        taken.map(|all| all.push((id, order.clone()))).is_some()
    }
}

impl gateway::Sink for Outbox {
    fn input(&mut self, input: Input) {
        if let Input::Hello { profile, .. } = &input {
            self.roster.insert(profile.name.clone());
        }
        self.inputs.push((self.now, input));
    }

    fn has_room_for(&self, name: &Name) -> bool {
        self.roster.contains(name) || self.roster.len() < MAX_NODES
    }

    fn send(&mut self, to: SocketAddr, datagram: &[u8]) {
        sender::Sink::send(self, to, datagram);
    }

    fn forward(&mut self, payload: &[u8]) {
        self.forwarded.push(payload.to_vec());
    }
}

impl Outbox {
    pub fn count(&self, fits: impl Fn(&Input) -> bool) -> usize {
        self.inputs.iter().filter(|(_, input)| fits(input)).count()
    }

    pub fn beats(&self) -> Vec<(Moment, Beat)> {
        let beats = self.inputs.iter().filter_map(|(at, input)| match input {
            Input::Beat { beat, .. } => Some((*at, *beat)),
            _ => None,
        });
        beats.collect()
    }

    pub fn hellos(&self) -> Vec<(PeerId, Profile, SocketAddr)> {
        let hellos = self.inputs.iter().filter_map(|(_, input)| match input {
            Input::Hello {
                peer,
                profile,
                address,
                ..
            } => Some((*peer, Profile::clone(profile), *address)),
            _ => None,
        });
        hellos.collect()
    }

    pub fn rejected(&self, wanted: Rejection) -> u64 {
        let counts = self.inputs.iter().map(|(_, input)| match *input {
            Input::Rejected { reason, count, .. } if reason == wanted => count,
            _ => 0,
        });
        counts.sum()
    }

    /// Whether nothing but counters can have changed.
    pub fn only_counted(&self) -> bool {
        use Input::{Duplicate, Rejected};
        self.count(|input| !matches!(input, Rejected { .. } | Duplicate { .. })) == 0
    }

    /// Fails if a beat was lost, repeated or out of order. Returns the longest silence.
    #[track_caller]
    pub fn unbroken(&self) -> Span {
        let beats = self.beats();
        let silences = beats.windows(2).map(|pair| {
            assert_eq!(pair[1].1.counter, pair[0].1.counter + 1);
            pair[1].0.since(pair[0].0)
        });
        silences.max().unwrap()
    }
}

/// The delay of each copy of a packet: none if it is lost.
type Network = Box<dyn FnMut(&Packet) -> Vec<Span>>;

pub struct Rig {
    pub now: Moment,
    pub sender: Sender,
    pub agent: Outbox,
    pub agent_address: SocketAddr,
    /// While false, the agent is neither woken nor given anything.
    pub agent_runs: bool,
    pub gateways: Vec<Gateway>,
    pub monitors: Vec<Outbox>,
    pub network: Network,
    /// Everything that was sent.
    pub tap: Vec<Packet>,
    flying: BTreeMap<(Moment, usize, usize), Packet>,
    next_tick: Moment,
    starts: u8,
}

impl Rig {
    /// Nothing has been sent yet. The monitors hold cluster key 1.
    pub fn new(config: Config, monitors: usize) -> Self {
        let mut rig = Self {
            now: Moment::ZERO,
            sender: Sender::new(config.clone(), [0; 32], Moment::ZERO),
            agent: Outbox::default(),
            agent_address: ([10, 1, 0, 1], 5_000).into(),
            agent_runs: true,
            gateways: Vec::new(),
            monitors: (0..monitors).map(|_| Outbox::default()).collect(),
            network: Box::new(|_| vec![DELAY]),
            tap: Vec::new(),
            flying: BTreeMap::new(),
            next_tick: Moment::ZERO,
            starts: 0,
        };
        rig.gateways = (0..monitors).map(|_| rig.gateway()).collect();
        rig.restart_agent(config);
        rig
    }

    /// An agent that has been beating for a second.
    pub fn running(monitors: usize) -> Self {
        let mut rig = Self::new(config("db-1"), monitors);
        rig.run("1s");
        rig
    }

    /// A monitor that has just started. Ids count up from 1.
    pub fn gateway(&mut self) -> Gateway {
        self.starts += 1;
        let id = MonitorId(self.starts.into());
        Gateway::new(id, vec![cluster_key(1)], [self.starts; 32])
    }

    pub fn restart_agent(&mut self, config: Config) {
        self.starts += 1;
        self.sender = Sender::new(config, [self.starts; 32], self.now);
        let addresses: Vec<_> = (0..self.monitors.len()).map(address).collect();
        self.sender.set_monitors(self.now, &addresses);
    }

    pub fn lose(&mut self, mut lost: impl FnMut(&Packet) -> bool + 'static) {
        self.network = Box::new(move |packet| vec![DELAY; usize::from(!lost(packet))]);
    }

    /// Forgets what the monitors have been told so far.
    pub fn clear(&mut self) {
        self.monitors.iter_mut().for_each(|m| m.inputs.clear());
    }

    /// From monitor 0, to the first peer that it met.
    pub fn request(&mut self, request: Request) {
        self.gateways[0].request(self.now, PeerId(0), request, &mut self.monitors[0]);
    }

    pub fn order(&mut self, order: Order) {
        let id = OrderId(self.tap.len() as u32);
        self.request(Request::Order(
            id,
            Box::new(AimedOrder::on_heartbeats(order)),
        ));
    }

    pub fn relay(&mut self, payload: &[u8]) {
        self.sender.relay(self.now, payload, &mut self.agent);
    }

    pub fn sent(&self, kind: Kind) -> Vec<Packet> {
        let packets = self.tap.iter().filter(|packet| packet.kind() == kind);
        packets.cloned().collect()
    }

    pub fn run(&mut self, length: &str) {
        let end = self.now + span(length);
        loop {
            self.launch();
            let arrival = self.flying.keys().next().map_or(Moment::NEVER, |key| key.0);
            let wake = self.agent_runs.then(|| self.sender.next_wake());
            let wake = wake.unwrap_or(Moment::NEVER);
            let next = arrival.min(wake).min(self.next_tick);
            self.now = next.clamp(self.now, end);
            self.monitors.iter_mut().for_each(|m| m.now = self.now);
            if next > end {
                return;
            } else if next == wake {
                self.sender.wake(self.now, &mut self.agent);
                assert!(self.sender.next_wake() > self.now, "the agent would spin");
            } else if next == arrival {
                let (_, packet) = self.flying.pop_first().unwrap();
                self.deliver(&packet);
            } else {
                self.next_tick = self.now + TICK;
                for (gateway, outbox) in self.gateways.iter_mut().zip(&mut self.monitors) {
                    gateway.tick(self.now, outbox);
                }
            }
        }
    }

    fn launch(&mut self) {
        let monitors = self.monitors.iter_mut().enumerate();
        let sides = monitors.map(|(index, outbox)| (address(index), outbox));
        for (from, outbox) in sides.chain([(self.agent_address, &mut self.agent)]) {
            for (to, bytes) in outbox.unsent.drain(..) {
                let packet = Packet { from, to, bytes };
                for (copy, delay) in (self.network)(&packet).into_iter().enumerate() {
                    let key = (self.now + delay, self.tap.len(), copy);
                    self.flying.insert(key, packet.clone());
                }
                self.tap.push(packet);
            }
        }
    }

    /// At once, as someone on the path could.
    pub fn deliver(&mut self, packet: &Packet) {
        let listener = (0..self.monitors.len()).find(|&i| address(i).ip() == packet.to.ip());
        if let Some(index) = listener {
            let outbox = &mut self.monitors[index];
            self.gateways[index].receive(self.now, packet.from, &packet.bytes, outbox);
        } else if packet.to == self.agent_address && self.agent_runs {
            self.sender
                .receive(self.now, &packet.bytes, &mut self.agent);
        }
    }
}
