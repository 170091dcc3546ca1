//! Both ends of simulated lifelines, with what their kernels would do.

use std::collections::BTreeMap;

use qualm_common::model::id::PeerId;
use qualm_common::model::input::{Input, LifelineNews, LifelineRequest};
use qualm_common::protocol::gateway::Gateway;
use qualm_common::protocol::sender::Sender;
use qualm_common::time::{Moment, Span};

use super::network::{Connection, Network, Segment, monitor_address, monitor_at};

const RECONNECT_AFTER: Span = Span::from_millis(500);

struct AgentLine {
    session: u32,
    /// This is None between a reset and the next connection.
    open: Option<Connection>,
    connects: Moment,
    has_unread: bool,
}

/// One agent's lifelines, by monitor.
#[derive(Default)]
pub struct AgentEnds(BTreeMap<usize, AgentLine>);

impl AgentEnds {
    /// Call it only while the agent runs.
    pub fn maintain(&mut self, node: usize, sender: &mut Sender, network: &mut Network) {
        let wanted = sender
            .lifelines()
            .map(|(to, session)| (monitor_at(to), session));
        let wanted: BTreeMap<_, _> = wanted.collect();
        let is_stale =
            |monitor: &_, line: &mut AgentLine| wanted.get(monitor) != Some(&line.session);
        for open in self
            .0
            .extract_if(.., is_stale)
            .filter_map(|(_, line)| line.open)
        {
            network.send_segment(open, Segment::ResetToMonitor);
        }
        for (monitor, session) in wanted {
            let line = self.0.entry(monitor).or_insert(AgentLine {
                session,
                open: None,
                connects: network.now,
                has_unread: false,
            });
            match line.open {
                Some(open) if std::mem::take(&mut line.has_unread) => {
                    network.send_segment(open, Segment::Answer);
                }
                None if line.connects <= network.now => {
                    let hello = sender.lifeline_hello(monitor_address(monitor));
                    let open = *line.open.insert(network.new_connection(node, monitor));
                    let hello = hello.map_or_else(Box::default, |hello| hello[..].into());
                    network.send_segment(open, Segment::Hello(hello));
                }
                _ => {}
            }
        }
    }

    /// The kernel takes it, whether or not the agent runs.
    pub fn receive(&mut self, to: Connection, segment: Segment, runs: bool, network: &mut Network) {
        let line = (self.0.get_mut(&to.monitor)).filter(|line| line.open == Some(to));
        match (segment, line) {
            (Segment::Byte, None) => network.send_segment(to, Segment::ResetToMonitor),
            (Segment::Byte, Some(_)) if runs => network.send_segment(to, Segment::Answer),
            (Segment::Byte, Some(line)) => {
                line.has_unread = true;
                network.send_segment(to, Segment::Acknowledgement);
            }
            (_, Some(line)) => {
                (line.open, line.has_unread) = (None, false);
                line.connects = network.now + RECONNECT_AFTER;
            }
            (_, None) => {}
        }
    }

    /// A kernel resets the connection of a process that ends with bytes unread.
    pub fn close(&mut self, network: &mut Network) {
        for line in std::mem::take(&mut self.0).into_values() {
            let end = if line.has_unread {
                Segment::ResetToMonitor
            } else {
                Segment::Close
            };
            line.open.inspect(|&open| network.send_segment(open, end));
        }
    }

    /// A firewall ends them toward both sides.
    pub fn end_from_outside(&mut self, is_orderly: bool, network: &mut Network) {
        for open in self
            .0
            .values()
            .filter_map(|line| line.open)
            .collect::<Vec<_>>()
        {
            let end = if is_orderly {
                Segment::Close
            } else {
                Segment::ResetToMonitor
            };
            network.forge_segment(open, end);
            self.receive(open, Segment::ResetToAgent, false, network);
        }
    }
}

/// One monitor's lifelines.
#[derive(Default)]
pub struct MonitorEnds {
    by_peer: BTreeMap<PeerId, Connection>,
    peers: BTreeMap<Connection, PeerId>,
}

impl MonitorEnds {
    pub fn request(&mut self, peer: PeerId, request: LifelineRequest, network: &mut Network) {
        let (open, segment) = match request {
            LifelineRequest::SendByte => (self.by_peer.get(&peer).copied(), Segment::Byte),
            LifelineRequest::Drop => (self.remove(peer), Segment::ResetToAgent),
        };
        open.inspect(|&open| network.send_segment(open, segment));
    }

    fn remove(&mut self, peer: PeerId) -> Option<Connection> {
        let open = self.by_peer.remove(&peer)?;
        self.peers.remove(&open).map(|_| open)
    }

    pub fn receive(
        &mut self,
        from: Connection,
        segment: Segment,
        gateway: &mut Gateway,
        network: &mut Network,
    ) -> Option<Input> {
        let news = match segment {
            Segment::Hello(hello) => {
                let Some(peer) = gateway.admit_lifeline(&hello) else {
                    network.send_segment(from, Segment::ResetToAgent);
                    return None;
                };
                self.request(peer, LifelineRequest::Drop, network);
                self.by_peer.insert(peer, from);
                self.peers.insert(from, peer);
                LifelineNews::Opened
            }
            Segment::Acknowledgement => LifelineNews::Acknowledged,
            Segment::Answer => LifelineNews::Answered,
            Segment::Close => LifelineNews::Closed,
            Segment::ResetToMonitor => LifelineNews::Reset,
            Segment::Byte | Segment::ResetToAgent => return None,
        };
        let peer = *self.peers.get(&from)?;
        if matches!(news, LifelineNews::Closed | LifelineNews::Reset) {
            self.remove(peer);
        }
        Some(Input::Lifeline { peer, news })
    }
}
