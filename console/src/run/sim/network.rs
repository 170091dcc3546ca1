//! The virtual clock, what is due on it, and the datagrams under way.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::net::{Ipv4Addr, SocketAddr};

use qualm_common::protocol::wire::{Frame, Kind};
use qualm_common::time::{Moment, Span};
use serde::Serialize;

use super::path::{Direction, NetworkPath};
use super::path_faults::PathFaults;
use crate::config::Party;
use crate::run::pipeline::Transport;

/// No socket is ever opened: addresses only tell the processes apart.
const FIRST_AGENT: u32 = Ipv4Addr::new(10, 0, 0, 2).to_bits();
const FIRST_MONITOR_PORT: u16 = 7465;
/// Linux sends a lost segment again after this long, then twice as long, up to so many times.
const RETRANSMISSIONS: (Span, u32) = (Span::from_millis(200), 12);
const DELAYED_ACK: Span = Span::from_millis(40);

pub fn monitor_address(monitor: usize) -> SocketAddr {
    (
        Ipv4Addr::from_bits(FIRST_AGENT - 1),
        FIRST_MONITOR_PORT + monitor as u16,
    )
        .into()
}

pub fn monitor_at(address: SocketAddr) -> usize {
    usize::from(address.port() - FIRST_MONITOR_PORT)
}

pub fn agent_address(node: usize) -> SocketAddr {
    (Ipv4Addr::from_bits(FIRST_AGENT + node as u32), 40_000).into()
}

fn agent_at(address: SocketAddr) -> Option<usize> {
    match address {
        SocketAddr::V4(address) => Some((address.ip().to_bits() - FIRST_AGENT) as usize),
        SocketAddr::V6(_) => None,
    }
}

/// Each concerns one node.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum Scheduled {
    Wake,
    /// Its application sends.
    Traffic,
    AtAgent(Inbound),
    AtMonitor(usize, Box<[u8]>),
    /// Its agent looks at its services.
    Checks,
    Segment(Connection, Segment),
    /// A segment was lost this many times, and is sent again.
    Retransmission(Connection, Segment, u32),
}

/// A datagram for an agent.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Inbound {
    /// This is None for one from a monitor.
    pub peer: Option<usize>,
    pub bytes: Box<[u8]>,
}

/// One lifeline.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Connection {
    pub node: usize,
    pub monitor: usize,
    number: u64,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Segment {
    Hello(Box<[u8]>),
    Acknowledgement,
    Answer,
    Close,
    ResetToMonitor,
    Byte,
    ResetToAgent,
}

impl Segment {
    pub fn direction(&self) -> Direction {
        match self {
            Self::Byte | Self::ResetToAgent => Direction::ToAgent,
            _ => Direction::ToMonitor,
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Volume {
    pub count: u64,
    /// Of UDP payload, so with qualm's header and tag.
    pub bytes: u64,
}

impl Volume {
    pub fn add(&mut self, bytes: usize) {
        self.count += 1;
        self.bytes += bytes as u64;
    }
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Datagrams {
    /// By the kind that the wire gives them.
    pub from_agents: BTreeMap<String, Volume>,
    pub from_monitor: Volume,
    /// By the paths, in either direction.
    pub lost: u64,
    pub application_sent: Volume,
    pub application_delivered: Volume,
}

pub struct Network {
    pub now: Moment,
    pub faults: PathFaults,
    /// For each node, its path to each monitor.
    paths: Vec<Vec<NetworkPath>>,
    /// For each node in the mesh, its path to its peers.
    peer_paths: BTreeMap<usize, NetworkPath>,
    /// For each node, when the last of its datagrams that a fault held up arrives.
    pub held_until: Vec<Moment>,
    /// For each node, until when its cable is out.
    pub cut_until: Vec<Moment>,
    /// The count keeps what is due at one moment in the order in which it was scheduled.
    queue: BinaryHeap<Reverse<(Moment, u64, usize, Scheduled)>>,
    scheduled: u64,
    pub datagrams: Datagrams,
    by_kind: Vec<(Kind, Volume)>,
    pub pure_beats: Vec<u64>,
}

impl Network {
    pub fn new(faults: PathFaults) -> Self {
        Self {
            now: Moment::ZERO,
            faults,
            paths: Vec::new(),
            peer_paths: BTreeMap::new(),
            held_until: Vec::new(),
            cut_until: Vec::new(),
            queue: BinaryHeap::new(),
            scheduled: 0,
            datagrams: Datagrams::default(),
            by_kind: Vec::new(),
            pure_beats: Vec::new(),
        }
    }

    pub fn connect(&mut self, paths: Vec<NetworkPath>, to_peers: Option<NetworkPath>) {
        (self.peer_paths).extend(to_peers.map(|path| (self.paths.len(), path)));
        self.paths.push(paths);
        self.held_until.push(Moment::ZERO);
        self.cut_until.push(Moment::ZERO);
        self.pure_beats.push(0);
    }

    pub fn schedule(&mut self, at: Moment, node: usize, what: Scheduled) {
        self.scheduled += 1;
        let entry = (at.max(self.now), self.scheduled, node, what);
        self.queue.push(Reverse(entry));
    }

    pub fn next_due(&self) -> Moment {
        self.queue.peek().map_or(Moment::NEVER, |next| next.0.0)
    }

    pub fn pop(&mut self) -> Option<(usize, Scheduled)> {
        let Reverse((_, _, node, what)) = self.queue.pop()?;
        Some((node, what))
    }

    fn count(&mut self, node: usize, datagram: &[u8]) {
        if let Ok(Frame { kind, .. }) = Frame::read(datagram) {
            let known = self.by_kind.iter().position(|&(known, _)| known == kind);
            let index = known.unwrap_or_else(|| {
                self.by_kind.push((kind, Volume::default()));
                self.by_kind.len() - 1
            });
            self.by_kind[index].1.add(datagram.len());
            self.pure_beats[node] += u64::from(kind == Kind::Beat);
        }
    }

    pub fn send_to_monitor(&mut self, node: usize, to: SocketAddr, datagram: &[u8]) {
        self.count(node, datagram);
        self.carry(node, monitor_at(to), Direction::ToMonitor, datagram);
    }

    pub fn send_to_peer(&mut self, node: usize, to: SocketAddr, datagram: &[u8]) {
        self.count(node, datagram);
        let (Some(to), Some(path)) = (agent_at(to), self.peer_paths.get_mut(&node)) else {
            return;
        };
        let delays = path.carry(Direction::ToMonitor, self.now);
        let is_plugged = self.now >= self.cut_until[node].max(self.cut_until[to]);
        let passes = (self.faults).datagram(self.now, (Party::Node(node), Party::Node(to)));
        let passes = passes.filter(|_| is_plugged);
        let mut arrivals = delays.filter_map(|delay| Some(passes? + delay)).peekable();
        self.datagrams.lost += u64::from(arrivals.peek().is_none());
        for at in arrivals {
            let (peer, bytes) = (Some(node), datagram.into());
            self.schedule(at, to, Scheduled::AtAgent(Inbound { peer, bytes }));
        }
    }

    fn carry(&mut self, node: usize, monitor: usize, direction: Direction, datagram: &[u8]) {
        let mut arrivals = self.arrivals(node, monitor, direction).peekable();
        self.datagrams.lost += u64::from(arrivals.peek().is_none());
        for at in arrivals {
            let arrival = match direction {
                Direction::ToMonitor => Scheduled::AtMonitor(monitor, datagram.into()),
                Direction::ToAgent => Scheduled::AtAgent(Inbound {
                    peer: None,
                    bytes: datagram.into(),
                }),
            };
            self.schedule(at, node, arrival);
        }
    }

    /// When each copy of a packet that is sent now arrives.
    fn arrivals(
        &mut self,
        node: usize,
        monitor: usize,
        direction: Direction,
    ) -> impl Iterator<Item = Moment> + use<> {
        let ends = match direction {
            Direction::ToMonitor => (Party::Node(node), Party::Monitor(monitor)),
            Direction::ToAgent => (Party::Monitor(monitor), Party::Node(node)),
        };
        let mut delays = self.paths[node][monitor].carry(direction, self.now);
        let delays = [delays.next(), delays.next()];
        let leaves = delays[0].filter(|_| self.now >= self.cut_until[node]);
        let passes = leaves.and_then(|_| self.faults.datagram(self.now, ends));
        let arrivals = delays.map(|delay| Some(passes? + delay?));
        if passes > Some(self.now) && direction == Direction::ToMonitor {
            let last = arrivals[0].max(arrivals[1]).unwrap_or_default();
            self.held_until[node] = self.held_until[node].max(last);
        }
        arrivals.into_iter().flatten()
    }

    pub fn new_connection(&self, node: usize, monitor: usize) -> Connection {
        Connection {
            node,
            monitor,
            number: self.scheduled,
        }
    }

    pub fn send_segment(&mut self, on: Connection, segment: Segment) {
        match segment {
            Segment::Acknowledgement => {
                let later = Scheduled::Retransmission(on, segment, 0);
                self.schedule(self.now + DELAYED_ACK, on.node, later);
            }
            _ => self.transmit_segment(on, segment, 0),
        }
    }

    pub fn transmit_segment(&mut self, on: Connection, segment: Segment, losses: u32) {
        let is_reset = matches!(segment, Segment::ResetToAgent | Segment::ResetToMonitor);
        match self
            .arrivals(on.node, on.monitor, segment.direction())
            .next()
        {
            Some(at) => self.schedule(at, on.node, Scheduled::Segment(on, segment)),
            None if is_reset || losses == RETRANSMISSIONS.1 => {}
            None => {
                let again = Scheduled::Retransmission(on, segment, losses + 1);
                self.schedule(self.now + RETRANSMISSIONS.0 * (1 << losses), on.node, again);
            }
        }
    }

    /// A firewall beside the monitor sends it, so no fault on the path stops it.
    pub fn forge_segment(&mut self, on: Connection, segment: Segment) {
        self.schedule(self.now, on.node, Scheduled::Segment(on, segment));
    }

    pub fn totals(&self) -> Datagrams {
        let named = |&(kind, volume): &(Kind, Volume)| (format!("{kind:?}").to_lowercase(), volume);
        Datagrams {
            from_agents: self.by_kind.iter().map(named).collect(),
            ..self.datagrams.clone()
        }
    }
}

/// One monitor's socket on the network.
pub struct Socket<'a> {
    pub network: &'a mut Network,
    pub monitor: usize,
    /// What the monitor's own clock reads.
    pub clock: Moment,
}

impl Transport for Socket<'_> {
    fn now(&self) -> Moment {
        self.clock
    }

    fn send(&mut self, to: SocketAddr, datagram: &[u8]) {
        if let Some(node) = agent_at(to) {
            self.network.datagrams.from_monitor.add(datagram.len());
            self.network
                .carry(node, self.monitor, Direction::ToAgent, datagram);
        }
    }

    fn forward(&mut self, payload: &[u8]) {
        self.network
            .datagrams
            .application_delivered
            .add(payload.len());
    }
}
