//! The simulated monitor: the real gateway and engine, driven as the live monitor drives them.

use std::net::SocketAddr;

use qualm_common::engine::Engine;
use qualm_common::model::event::{Event, WallTime};
use qualm_common::model::id::PeerId;
use qualm_common::model::input::{Input, Output, Request};
use qualm_common::model::settings::Settings;
use qualm_common::protocol::gateway::{self, Gateway};
use qualm_common::time::{Moment, Span};
use rand::Rng;

use super::SeededRng;
use super::network::{Network, address_of, node_at};
use crate::recording::Recorder;

/// 2026-01-01T00:00:00Z. Fixed, so that the same seed gives the same bytes.
pub const EPOCH: WallTime = WallTime(1_767_225_600_000);
const TICK: Span = Span::from_millis(50);
/// About 200 MB. Later ones are only counted, and recorded.
const MAX_EVENTS: usize = 1_000_000;

struct Downlink<'a> {
    network: &'a mut Network,
    inputs: &'a mut Vec<Input>,
    leaves: Moment,
}

impl gateway::Sink for Downlink<'_> {
    fn input(&mut self, input: Input) {
        self.inputs.push(input);
    }

    fn send(&mut self, to: SocketAddr, datagram: &[u8]) {
        if let Some(node) = node_at(to) {
            self.network.send_to_agent(node, self.leaves, datagram);
        }
    }

    fn forward(&mut self, payload: &[u8]) {
        let delivered = &mut self.network.datagrams.application_delivered;
        delivered.add(payload.len());
    }
}

pub struct Monitor {
    pub engine: Engine,
    gateway: Gateway,
    pub recorder: Option<Recorder>,
    pub events: Vec<Event>,
    pub events_left_out: u64,
    inputs: Vec<Input>,
    requests: Vec<(PeerId, Request)>,
    next_tick: Moment,
    stalled_until: Moment,
}

impl Monitor {
    pub fn new(settings: &Settings, mut rng: SeededRng) -> Self {
        let mut engine = Engine::new(settings.clone());
        engine.set_chart_limit(0);
        let keys = Vec::new();
        Self {
            engine,
            gateway: Gateway::new(settings.monitor, keys, settings.max_nodes, rng.random()),
            recorder: None,
            events: Vec::new(),
            events_left_out: 0,
            inputs: Vec::new(),
            requests: Vec::new(),
            next_tick: Moment::ZERO,
            stalled_until: Moment::ZERO,
        }
    }

    pub fn next_due(&self) -> Moment {
        let due = self.engine.next_due().min(self.next_tick);
        due.max(self.stalled_until)
    }

    /// Serves the deadlines that have passed, unless it is stalled.
    pub fn catch_up(&mut self, network: &mut Network) {
        let now = network.now;
        if now < self.stalled_until {
            return;
        }
        if now >= self.next_tick {
            self.next_tick = now + TICK;
            self.with_gateway(network, |gateway, sink| gateway.tick(now, sink));
            if let Some(recorder) = &mut self.recorder {
                recorder.tick(now);
                if recorder.wants_checkpoint() {
                    recorder.checkpoint(now, self.engine.settings(), self.engine.roster());
                }
            }
        }
        self.apply(Input::Drained, network);
    }

    /// Also during a stall: a live monitor reads it afterwards, with the kernel's time of arrival.
    pub fn receive(&mut self, node: usize, datagram: &[u8], network: &mut Network) {
        let (now, from) = (network.now, address_of(node));
        self.with_gateway(network, |g, sink| g.receive(now, from, datagram, sink));
        self.settle(network);
    }

    pub fn stall(&mut self, length: Span, network: &mut Network) {
        let until = network.now + length;
        self.stalled_until = self.stalled_until.max(until);
        if length >= self.engine.settings().stall_after {
            self.apply(Input::Stalled { until }, network);
        }
    }

    pub fn apply(&mut self, input: Input, network: &mut Network) {
        self.inputs.push(input);
        self.settle(network);
    }

    /// Passes inputs to the engine and its requests to the gateway, until neither has more.
    fn settle(&mut self, network: &mut Network) {
        let now = network.now;
        while !self.inputs.is_empty() {
            let mut inputs = std::mem::take(&mut self.inputs);
            inputs.drain(..).for_each(|input| self.judge(now, &input));
            self.inputs = inputs;
            for (peer, request) in std::mem::take(&mut self.requests) {
                self.with_gateway(network, |g, sink| g.request(now, peer, request, sink));
            }
        }
    }

    fn judge(&mut self, now: Moment, input: &Input) {
        if self.engine.apply(now, input)
            && let Some(recorder) = &mut self.recorder
        {
            recorder.input(now, input);
        }
        for output in self.engine.take_outputs() {
            if let Some(recorder) = &mut self.recorder {
                recorder.output(&output);
            }
            match output {
                Output::Event(event) if self.events.len() < MAX_EVENTS => self.events.push(*event),
                Output::Event(_) => self.events_left_out += 1,
                Output::Request(peer, request) => self.requests.push((peer, request)),
                _ => {}
            }
        }
    }

    fn with_gateway(
        &mut self,
        network: &mut Network,
        act: impl FnOnce(&mut Gateway, &mut Downlink<'_>),
    ) {
        let mut sink = Downlink {
            leaves: network.now.max(self.stalled_until),
            inputs: &mut self.inputs,
            network,
        };
        act(&mut self.gateway, &mut sink);
    }
}
