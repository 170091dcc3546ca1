//! The way of a beat once it is read: gateway, recorder, engine, and out to the journal or the wire.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};

use qualm_agent::sys::{BatchSocket, Clock};
use qualm_common::engine::Engine;
use qualm_common::model::event::{Event, EventKind};
use qualm_common::model::fault::OrderId;
use qualm_common::model::id::PeerId;
use qualm_common::model::input::{Input, Output, Request};
use qualm_common::protocol::gateway::{Gateway, Sink};
use qualm_common::time::{Moment, Span};

use crate::base::health::Health;
use crate::base::journal::{Entry, Journal};
use crate::recording::Recorder;

/// How long a command waits for the agent to answer its order.
pub const ORDER_PATIENCE: Span = Span::from_secs(3);

/// So many nodes fit in the cache at once.
const PREFETCHED: usize = 16;

pub struct Pipeline {
    pub engine: Engine,
    pub gateway: Gateway,
    pub recorder: Recorder,
    port: Port,
    /// Something happened that a restart should remember.
    pub roster_changed: bool,
    entries: Vec<Entry>,
    requests: Vec<(PeerId, Request)>,
    last_order: Option<OrderId>,
    awaited_orders: Vec<(OrderId, Moment, Sender<bool>)>,
}

/// Where the gateway's results go.
struct Port {
    forward: Option<(UdpSocket, SocketAddr)>,
    health: Arc<Health>,
    /// When the datagram in hand arrived.
    at: Moment,
    inputs: Vec<(Moment, Input)>,
}

struct Outlet<'a>(&'a mut Port, &'a BatchSocket);

impl Sink for Outlet<'_> {
    fn input(&mut self, input: Input) {
        self.0.inputs.push((self.0.at, input));
    }

    fn send(&mut self, to: SocketAddr, datagram: &[u8]) {
        if self.1.send(to, datagram).is_err() {
            self.0.health.shed("datagrams_to_agents", 1);
        }
    }

    fn forward(&mut self, payload: &[u8]) {
        let sent = self
            .0
            .forward
            .as_ref()
            .map(|(socket, to)| socket.send_to(payload, to));
        if !matches!(sent, Some(Ok(_))) {
            self.0.health.shed("relayed_datagrams", 1);
        }
    }
}

impl Pipeline {
    pub fn new(engine: Engine, gateway: Gateway, recorder: Recorder, health: Arc<Health>) -> Self {
        Self {
            engine,
            gateway,
            recorder,
            port: Port {
                forward: None,
                health,
                at: Moment::ZERO,
                inputs: Vec::new(),
            },
            roster_changed: false,
            entries: Vec::new(),
            requests: Vec::new(),
            last_order: None,
            awaited_orders: Vec::new(),
        }
    }

    pub fn forward_to(&mut self, server: Option<(UdpSocket, SocketAddr)>) {
        self.gateway.set_forwarding(server.is_some());
        self.port.forward = server;
    }

    pub fn is_forwarding(&self) -> bool {
        self.port.forward.is_some()
    }

    pub fn take_batch(&mut self, socket: &BatchSocket) {
        self.port.at = self.engine.now();
        for datagram in socket.datagrams() {
            let at = datagram.arrived.max(self.port.at);
            self.port.at = at;
            let outlet = &mut Outlet(&mut self.port, socket);
            self.gateway
                .receive(at, datagram.from, datagram.bytes, outlet);
        }
        self.apply_gateway_inputs();
    }

    /// Sends what the engine asked for, stamping each probe as it really leaves.
    pub fn send(&mut self, socket: &BatchSocket, clock: Clock) {
        let now = self.engine.now();
        let outlet = &mut Outlet(&mut self.port, socket);
        for (peer, request) in self.requests.drain(..) {
            self.gateway.request(clock.now(), peer, request, outlet);
        }
        self.gateway.tick(now, outlet);
        self.apply_gateway_inputs();
        self.awaited_orders
            .retain(|&(_, given_up, _)| now < given_up);
    }

    fn apply_gateway_inputs(&mut self) {
        let mut inputs = std::mem::take(&mut self.port.inputs);
        for few in inputs.chunks(PREFETCHED) {
            self.engine.prefetch(few.iter().map(|(_, input)| input));
            few.iter().for_each(|(at, input)| self.apply_at(*at, input));
        }
        inputs.clear();
        self.port.inputs = inputs;
    }

    /// At the instant up to which the socket has been read, since nothing may be judged past it.
    pub fn apply(&mut self, input: &Input) {
        self.apply_at(self.engine.now(), input);
    }

    pub fn apply_at(&mut self, at: Moment, input: &Input) {
        let at = at.max(self.engine.now());
        if self.engine.apply(at, input) {
            self.recorder.input(at, input);
        }
        for output in self.engine.take_outputs() {
            self.recorder.output(&output);
            match output {
                Output::Event(event) => {
                    self.roster_changed |= is_memorable(&event);
                    self.entries.push(Entry::Event(event.into()));
                }
                Output::Vote(vote) => self.entries.push(Entry::Vote(vote.into())),
                Output::Request(peer, request) => {
                    if let Request::Order(id, _) = request {
                        self.last_order = Some(id);
                    }
                    self.requests.push((peer, request));
                }
                Output::Acknowledged { id, obeyed } => {
                    for (.., waiter) in self.awaited_orders.extract_if(.., |order| order.0 == id) {
                        // Nobody may be waiting any more.
                        let _ = waiter.send(obeyed);
                    }
                }
                Output::Incident(_) => {}
            }
        }
    }

    /// If the input gives an order, the receiver will tell whether the agent obeyed it.
    pub fn apply_awaiting(&mut self, input: &Input) -> Option<Receiver<bool>> {
        self.last_order = None;
        self.apply(input);
        let (waiter, obeyed) = mpsc::channel();
        let given_up = self.engine.now() + ORDER_PATIENCE;
        self.awaited_orders
            .push((self.last_order?, given_up, waiter));
        Some(obeyed)
    }

    pub fn publish(&mut self, journal: &Journal) {
        if !self.entries.is_empty() {
            journal.extend(self.entries.drain(..));
        }
        self.recorder.tick(self.engine.now());
        if self.recorder.wants_checkpoint() {
            let engine = &self.engine;
            self.recorder
                .checkpoint(engine.now(), engine.settings(), engine.roster());
        }
    }
}

fn is_memorable(event: &Event) -> bool {
    use EventKind::{Forgotten, Left, Maintenance, Restarted, Threshold};
    matches!(
        event.event,
        Forgotten | Left | Maintenance | Restarted | Threshold
    ) || event.from.is_some_and(|from| !from.counts())
}
