//! The simulated monitor: the live monitor's loop, on the virtual network.

use std::sync::Arc;

use qualm_agent::sys::Datagram;
use qualm_common::model::event::{Event, WallTime};
use qualm_common::model::input::Input;
use qualm_common::model::settings::Settings;
use qualm_common::time::{Moment, Span};
use rand::Rng;

use super::network::{Network, address_of};
use super::random::SeededRng;
use crate::base::journal::Entry;
use crate::run::pipeline::{Pipeline, Read};

/// 2026-01-01T00:00:00Z. It is fixed, so that the same seed gives the same bytes.
pub const EPOCH: WallTime = WallTime(1_767_225_600_000);
const TICK: Span = Span::from_millis(50);
/// These take about 200 MB. Later ones are only counted, and recorded.
const MAX_EVENTS: usize = 1_000_000;

/// What reaches the monitor, and waits while it is stalled.
pub enum Arrival {
    Datagram(usize, Box<[u8]>),
    Input(Input),
}

pub struct Monitor {
    pub pipeline: Pipeline,
    pub events: Vec<Event>,
    pub events_left_out: u64,
    next_tick: Moment,
    /// When the present stall began, and when it ends.
    stall: Option<(Moment, Moment)>,
    unread: Vec<(Moment, Arrival)>,
}

impl Monitor {
    pub fn new(settings: &Settings, mut rng: SeededRng) -> Self {
        let mut pipeline = Pipeline::new(settings.clone(), Vec::new(), rng.random());
        pipeline.engine.set_chart_limit(0);
        Self {
            pipeline,
            events: Vec::new(),
            events_left_out: 0,
            next_tick: Moment::ZERO,
            stall: None,
            unread: Vec::new(),
        }
    }

    pub fn next_due(&self) -> Moment {
        let running = || self.pipeline.engine.next_due().min(self.next_tick);
        self.stall.map_or_else(running, |(_, until)| until)
    }

    /// Serves the deadlines that have passed, unless it is stalled.
    pub fn catch_up(&mut self, network: &mut Network) {
        let now = network.now;
        if let Some((due, _)) = self.stall.take_if(|&mut (_, until)| until <= now) {
            let oldest = self.unread.first().map(|&(at, _)| at);
            self.pipeline.check_read(Read {
                now,
                due,
                oldest,
                dropped: 0,
            });
            for (at, arrival) in std::mem::take(&mut self.unread) {
                self.read(at, arrival, network);
            }
        }
        if self.stall.is_none() {
            if now >= self.next_tick {
                self.next_tick = now + TICK;
                self.pipeline.tick(now, network);
            }
            self.read(now, Arrival::Input(Input::Drained), network);
        }
    }

    pub fn receive(&mut self, arrival: Arrival, network: &mut Network) {
        match self.stall {
            Some(_) => self.unread.push((network.now, arrival)),
            None => self.read(network.now, arrival, network),
        }
    }

    pub fn stall(&mut self, length: Span, network: &mut Network) {
        self.catch_up(network);
        let (_, until) = self.stall.get_or_insert((network.now, network.now));
        *until = (network.now + length).max(*until);
    }

    fn read(&mut self, arrived: Moment, arrival: Arrival, network: &mut Network) {
        match arrival {
            Arrival::Datagram(node, ref bytes) => {
                let from = address_of(node);
                self.pipeline.receive(
                    [Datagram {
                        arrived,
                        from,
                        bytes,
                    }],
                    network,
                );
            }
            Arrival::Input(input) => self.pipeline.apply_at(arrived, &input),
        }
        self.pipeline.send(network);
        for entry in self.pipeline.entries.drain(..) {
            match entry {
                Entry::Event(event) if self.events.len() < MAX_EVENTS => {
                    self.events.push(Arc::unwrap_or_clone(event))
                }
                Entry::Event(_) => self.events_left_out += 1,
                Entry::Vote(_) => {}
            }
        }
    }
}
