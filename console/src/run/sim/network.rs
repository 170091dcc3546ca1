//! The virtual clock, what is due on it, and the datagrams under way.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::net::{Ipv4Addr, SocketAddr};

use qualm_common::protocol::wire::{Frame, Kind};
use qualm_common::time::Moment;
use serde::Serialize;

use super::path::{Direction, NetworkPath};
use crate::run::pipeline::Transport;

/// No socket is ever opened: addresses only tell the nodes apart.
const FIRST_AGENT: u32 = Ipv4Addr::new(10, 0, 0, 2).to_bits();
pub const MONITOR: SocketAddr = address(FIRST_AGENT - 1, 7465);

const fn address(host: u32, port: u16) -> SocketAddr {
    SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::from_bits(host)), port)
}

pub fn address_of(node: usize) -> SocketAddr {
    address(FIRST_AGENT + node as u32, 40_000)
}

fn node_at(address: SocketAddr) -> Option<usize> {
    match address {
        SocketAddr::V4(address) => Some(address.ip().to_bits().checked_sub(FIRST_AGENT)? as usize),
        SocketAddr::V6(_) => None,
    }
}

/// Each concerns one node.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum Scheduled {
    Wake,
    /// Its application sends.
    Traffic,
    AtAgent(Box<[u8]>),
    AtMonitor(Box<[u8]>),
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

#[derive(Default)]
pub struct Network {
    pub now: Moment,
    paths: Vec<NetworkPath>,
    /// The count keeps what is due at one moment in the order in which it was scheduled.
    queue: BinaryHeap<Reverse<(Moment, u64, usize, Scheduled)>>,
    scheduled: u64,
    pub datagrams: Datagrams,
    by_kind: Vec<(Kind, Volume)>,
    pub pure_beats: Vec<u64>,
}

impl Network {
    pub fn connect(&mut self, path: NetworkPath) {
        self.paths.push(path);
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

    pub fn send_to_monitor(&mut self, node: usize, datagram: &[u8]) {
        if let Ok(Frame { kind, .. }) = Frame::read(datagram) {
            let known = self.by_kind.iter().position(|&(known, _)| known == kind);
            let index = known.unwrap_or_else(|| {
                self.by_kind.push((kind, Volume::default()));
                self.by_kind.len() - 1
            });
            self.by_kind[index].1.add(datagram.len());
            self.pure_beats[node] += u64::from(kind == Kind::Beat);
        }
        self.carry(node, Direction::ToMonitor, datagram);
    }

    fn carry(&mut self, node: usize, direction: Direction, datagram: &[u8]) {
        let mut delays = self.paths[node].carry(direction, self.now).peekable();
        self.datagrams.lost += u64::from(delays.peek().is_none());
        for delay in delays {
            let arrival = match direction {
                Direction::ToMonitor => Scheduled::AtMonitor(datagram.into()),
                Direction::ToAgent => Scheduled::AtAgent(datagram.into()),
            };
            self.schedule(self.now + delay, node, arrival);
        }
    }

    pub fn totals(&self) -> Datagrams {
        let named = |&(kind, volume): &(Kind, Volume)| (format!("{kind:?}").to_lowercase(), volume);
        Datagrams {
            from_agents: self.by_kind.iter().map(named).collect(),
            ..self.datagrams.clone()
        }
    }
}

impl Transport for Network {
    fn now(&self) -> Moment {
        self.now
    }

    fn send(&mut self, to: SocketAddr, datagram: &[u8]) {
        if let Some(node) = node_at(to) {
            self.datagrams.from_monitor.add(datagram.len());
            self.carry(node, Direction::ToAgent, datagram);
        }
    }

    fn forward(&mut self, payload: &[u8]) {
        self.datagrams.application_delivered.add(payload.len());
    }
}
