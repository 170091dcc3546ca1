//! An agent, a gateway and an engine in a real session, fed with datagrams of anyone's making.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::LazyLock;

use qualm_common::engine::Engine;
use qualm_common::model::id::{Incarnation, MonitorId, Name};
use qualm_common::model::input::{Input, Output};
use qualm_common::model::mesh::{Lease, PeerProbe, key_period};
use qualm_common::model::preset::Preset;
use qualm_common::model::view::Depth;
use qualm_common::protocol::auth::{Channel, ClusterKey};
use qualm_common::protocol::gateway::{self, Gateway};
use qualm_common::protocol::sender::{self, Config, Sender};
use qualm_common::protocol::wire::{Body, Datagram, Frame, Header, Kind, MAX_BODY, MAX_DATAGRAM};
use qualm_common::time::{Moment, Span};

const ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 1);
const MAX_STEPS: usize = 64;
static KEY: LazyLock<ClusterKey> = LazyLock::new(|| ClusterKey::from_bytes([1; 32]));

#[derive(Default)]
struct Outbox {
    datagrams: Vec<Vec<u8>>,
    inputs: Vec<Input>,
}

impl sender::Sink for Outbox {
    fn send(&mut self, _: SocketAddr, datagram: &[u8]) {
        assert!(datagram.len() <= MAX_DATAGRAM);
        self.datagrams.push(datagram.to_vec());
    }
}

impl gateway::Sink for Outbox {
    fn input(&mut self, input: Input) {
        self.inputs.push(input);
    }

    fn has_room_for(&self, _: &Name) -> bool {
        true
    }

    fn send(&mut self, to: SocketAddr, datagram: &[u8]) {
        sender::Sink::send(self, to, datagram);
    }

    fn forward(&mut self, _: &[u8]) {}
}

struct Rig {
    now: Moment,
    sender: Sender,
    gateway: Gateway,
    engine: Engine,
    out: Outbox,
    /// The latest lease that a step gave the agent.
    lease: Option<Lease>,
}

impl Rig {
    /// Also gives a channel with the session's key, as anyone with the node key could derive it.
    fn open(is_meshed: bool) -> (Self, Channel) {
        let name = "db-1".parse().expect("a name");
        let key = KEY.node_key(&name);
        let mut config = Config::new(name, Preset::Default.interval());
        (config.key, config.allow_faults) = (Some(key.clone()), true);
        let mut rig = Self {
            now: Moment::ZERO,
            sender: Sender::new(config, [2; 32], Moment::ZERO),
            gateway: Gateway::new(MonitorId(1), vec![KEY.clone()], [3; 32]),
            engine: Engine::new(Preset::Default.settings()),
            out: Outbox::default(),
            lease: None,
        };
        if is_meshed {
            rig.gateway.offer_lifelines();
            rig.sender.report_conditions();
            rig.sender.join_mesh(Moment::ZERO, ADDRESS.port());
        }
        rig.sender.set_monitors(Moment::ZERO, &[ADDRESS]);
        let overheard = rig.advance(Span::ZERO).into_iter().find_map(|datagram| {
            let frame = Frame::read(&datagram).ok()?;
            let ticket = frame.introduction()?.ticket;
            let (sender, session) = (frame.header.sender, frame.header.session);
            Some(Channel::new(&key, &ticket, sender, session))
        });
        let mut channel = overheard.expect("the agent joins");
        // This moves the counter ahead of the real ends', which still stay within the replay window.
        for _ in 0..4 * MAX_STEPS {
            channel.seal(&Body::Goodbye, false);
        }
        (rig, channel)
    }

    /// Runs until nothing is in flight, and returns what was.
    fn advance(&mut self, by: Span) -> Vec<Vec<u8>> {
        self.now += by;
        let (now, out) = (self.now, &mut self.out);
        self.sender.wake(now, out);
        self.gateway.tick(now, out);
        out.inputs.push(Input::Drained);
        let mut delivered = Vec::new();
        while !(out.inputs.is_empty() && out.datagrams.is_empty()) {
            for input in out.inputs.drain(..) {
                self.engine.apply(now, &input);
            }
            for output in self.engine.take_outputs() {
                if let Output::Request(peer, request) = output {
                    self.gateway.request(now, peer, request, out);
                }
            }
            // Both ends get everything, so each also sees its own datagrams reflected.
            for datagram in std::mem::take(&mut out.datagrams) {
                self.gateway.receive(now, ADDRESS, &datagram, out);
                self.gateway.admit_lifeline(&datagram);
                self.sender.receive(now, &datagram, out);
                self.sender.receive_from_peer(now, ADDRESS, &datagram, out);
                delivered.push(datagram);
            }
        }
        delivered
    }

    /// The body under a genuine tag, if it is one. An order gets a genuine signature too.
    fn sealed(&mut self, channel: &mut Channel, kind: u8, body: &[u8]) -> Option<Vec<u8>> {
        let body = &body[..body.len().min(MAX_BODY)];
        let mut header = Header {
            sender: 0,
            session: 0,
            counter: 0,
            wants_ack: kind >= 0x80,
        };
        let profile = self.sender.profile();
        let datagram = match Body::read(Kind::from_number(kind % 0x80)?, body)? {
            Body::Order(id, order, _) => channel.seal_order(id, order, std::slice::from_ref(&KEY)),
            Body::Leases(leases) => {
                self.lease = leases.first().cloned();
                channel.seal(&Body::Leases(leases), false)
            }
            body @ Body::PeerProbe(PeerProbe { from, .. }) => {
                header.session = key_period(self.now.since(Moment::ZERO));
                let (own, prober) = (
                    KEY.node_key(&profile.name),
                    (from, Incarnation(header.sender)),
                );
                Datagram::seal(
                    header,
                    &body,
                    &own.pair_key(profile.incarnation, header.session, prober),
                )
            }
            body @ Body::PeerAnswer(_) => {
                let lease = self.lease.as_ref()?;
                header.counter = lease.peer.number();
                Datagram::seal(header, &body, &lease.key)
            }
            body => channel.seal(&body, header.wants_ack),
        };
        Some(datagram.to_vec())
    }
}

/// Sends the bytes as one raw datagram. Then reads them as steps inside the session, each a
/// wait, a kind, a length in two bytes and a body. Returns the beats that the engine counted.
fn play(mut bytes: &[u8], is_meshed: bool) -> u64 {
    let (mut rig, mut channel) = Rig::open(is_meshed);
    rig.out.datagrams.push(bytes.to_vec());
    rig.advance(Span::ZERO);
    for _ in 0..MAX_STEPS {
        let Some((&[wait, kind, high, low], rest)) = bytes.split_first_chunk() else {
            break;
        };
        let length = usize::from(u16::from_be_bytes([high & 7, low]));
        let body;
        (body, bytes) = rest.split_at(length.min(rest.len()));
        let datagram = rig.sealed(&mut channel, kind, body);
        rig.out.datagrams.extend(datagram);
        // The wait is cubed, to reach from microseconds to past an outage.
        rig.advance(Span::from_micros(u64::from(wait).pow(3)));
    }
    rig.advance(Span::from_secs(1));
    let status = rig.engine.status(Depth::Full);
    status.nodes.iter().map(|node| node.beats).sum()
}

/// Plays the bytes to a plain agent, and returns the beats that the engine counted.
pub fn fuzz(bytes: &[u8]) -> u64 {
    play(bytes, false)
}

/// Plays the bytes to an agent that reports conditions and is in the mesh.
pub fn fuzz_mesh(bytes: &[u8]) -> u64 {
    play(bytes, true)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_step_gets_past_the_tag_and_into_the_engine() {
        let beat = |counter| [0, 4, 0, 8, counter, 0, 0, 0xa0, 0x8d, 0x06, 0, 0];
        let goodbye = [0, 8, 0, 0];
        assert_eq!((play(&[], false), play(&goodbye, false)), (2, 1));
        // The agent's own second beat then counts as overtaken.
        assert_eq!(play(&[beat(100), beat(101)].concat(), false), 3);
    }

    fn step() -> impl Strategy<Value = Vec<u8>> {
        let byte = prop_oneof![3 => 0..3u8, 1 => any::<u8>()];
        let kind = prop_oneof![1..17u8, 64..73u8, 96..98u8];
        (any::<u8>(), kind, prop::collection::vec(byte, 0..10))
            .prop_map(|(wait, kind, body)| [vec![wait, kind, 0, body.len() as u8], body].concat())
    }

    proptest! {
        #![proptest_config(crate::seeded(64))]

        #[test]
        fn no_steps_make_either_end_panic(steps in prop::collection::vec(step(), 0..MAX_STEPS)) {
            prop_assert!(fuzz(&steps.concat()) >= 1);
            prop_assert!(fuzz_mesh(&steps.concat()) >= 1);
        }
    }
}
