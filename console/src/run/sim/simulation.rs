//! Plays a scenario: always whatever is due next, until the time is up.

use std::collections::VecDeque;

use anyhow::{Context, Result, anyhow};
use qualm_common::model::cause::Incident;
use qualm_common::model::event::Event;
use qualm_common::model::fault::{Notice, Order, OrderId};
use qualm_common::model::id::Name;
use qualm_common::model::input::{Command, Input};
use qualm_common::model::view::{Depth, DetectorScore, FaultScore, Status};
use qualm_common::protocol::sender;
use qualm_common::time::{Moment, Span};
use rand::Rng;
use serde::Serialize;

use super::agent::Agent;
use super::host::Host;
use super::judge::{Failure, Findings};
use super::monitor::{Arrival, EPOCH, Monitor};
use super::network::{Datagrams, Network, Scheduled};
use super::path::NetworkPath;
use super::random::seeded_rng;
use super::track::Tracks;
use super::traffic::Application;
use crate::config::{Action, Config, Expectation, NodePlan, Step};
use crate::recording::Recorder;

/// Agents that are started together come up within this, so that they do not beat in step.
const START_SPREAD: Span = Span::from_millis(100);
const ORIGIN: &str = "scenario";

/// Serialised, the public output of `run --json`.
#[derive(Debug, Serialize)]
pub struct Report {
    pub status: Status,
    pub events: Vec<Event>,
    pub scores: Vec<DetectorScore>,
    pub failed: Vec<Failure>,
    pub held: usize,
    pub seed: u64,
    pub verdict: DetectorScore,
    pub faults: Vec<FaultScore>,
    pub incidents: Vec<Incident>,
    pub datagrams: Datagrams,
    pub events_left_out: u64,
}

pub struct Simulation {
    pub(super) monitor: Monitor,
    network: Network,
    agents: Vec<Agent>,
    steps: VecDeque<Step>,
    expectations: VecDeque<Expectation>,
    pub(super) held: usize,
    pub(super) failed: Vec<Failure>,
    orders: u32,
    seed: u64,
    end: Moment,
}

impl Simulation {
    pub fn new(config: &Config) -> Result<Self> {
        let scenario = &config.scenario;
        let duration = scenario
            .duration
            .context("this is a config, and a scenario needs a `duration` and [[nodes]] too")?;
        let mut simulation = Self {
            monitor: Monitor::new(&config.settings, seeded_rng(scenario.seed, "", "monitor")),
            network: Network::default(),
            agents: Vec::new(),
            steps: scenario.steps.iter().cloned().collect(),
            expectations: scenario.expectations.iter().cloned().collect(),
            held: 0,
            failed: Vec::new(),
            orders: 0,
            seed: scenario.seed,
            end: Moment::ZERO + duration,
        };
        let mut tracks = Tracks::default();
        for node in &scenario.nodes {
            simulation.add(node, config.interval, &mut tracks)?;
        }
        let clock = Arrival::Input(Input::Clock(EPOCH));
        simulation.monitor.receive(clock, &mut simulation.network);
        Ok(simulation)
    }

    fn add(&mut self, node: &NodePlan, usual_interval: Span, tracks: &mut Tracks) -> Result<()> {
        let (seed, mut rng) = (self.seed, seeded_rng(self.seed, &node.name, "agent"));
        let start = node.start + usual_interval.min(START_SPREAD).scaled(rng.random());
        let trace = tracks.follower(node, start)?;
        let traced = trace.as_ref().map(|trace| trace.interval);
        let interval = node.interval.or(traced).unwrap_or(usual_interval);
        let mut config = sender::Config::new(node.name.clone(), interval);
        (config.labels, config.allow_faults) = (node.labels.clone(), true);
        let host = Host::new(node, trace.clone(), seed);
        let application = Application::new(node, seed);
        let mut agent = Agent::new(self.agents.len(), config, host, application, rng);
        self.network
            .connect(NetworkPath::new(node, interval, trace, seed));
        agent.start_at(start, &mut self.network);
        self.agents.push(agent);
        Ok(())
    }

    /// Call before any time has passed. The recorder must have been started at [`EPOCH`].
    pub fn record(&mut self, mut recorder: Recorder) {
        recorder.input(Moment::ZERO, &Input::Clock(EPOCH));
        self.monitor.pipeline.recorder = Some(recorder);
    }

    pub fn now(&self) -> Moment {
        self.network.now
    }

    pub fn end(&self) -> Moment {
        self.end
    }

    /// How the time is sliced changes nothing in the result.
    pub fn run_until(&mut self, until: Moment) {
        let until = until.clamp(self.now(), self.end);
        while let Some(at) = self.expectations.front().map(|next| next.at)
            && at <= until
        {
            self.play(at);
            self.check_expectations();
        }
        self.play(until);
    }

    /// At one moment the script comes first, then the network, and the monitor's deadlines last.
    fn play(&mut self, until: Moment) {
        loop {
            let step = self.steps.front().map_or(Moment::NEVER, |step| step.at);
            let (network, monitor) = (self.network.next_due(), self.monitor.next_due());
            let next = step.min(network).min(monitor);
            self.network.now = next.clamp(self.network.now, until);
            if next > until {
                return self.monitor.catch_up(&mut self.network);
            } else if next == step {
                self.take_step();
            } else if next == network {
                self.take_scheduled();
            } else {
                self.monitor.catch_up(&mut self.network);
            }
        }
    }

    fn take_step(&mut self) {
        match self.steps.pop_front().map(|step| step.action) {
            Some(Action::Fault { node, fault }) => self.order(node, Order::Begin(fault), ORIGIN),
            Some(Action::Stop { node, length }) => {
                self.agents[node].stop(length, &mut self.network)
            }
            Some(Action::Stall(length)) => self.monitor.stall(length, &mut self.network),
            Some(Action::Command(command)) => self.tell_engine(command, ORIGIN),
            None => {}
        }
    }

    fn take_scheduled(&mut self) {
        let network = &mut self.network;
        match network.pop() {
            Some((node, Scheduled::Wake)) => self.agents[node].wake(network),
            Some((node, Scheduled::Traffic)) => self.agents[node].send_traffic(network),
            Some((node, Scheduled::AtAgent(bytes))) => self.agents[node].receive(bytes, network),
            Some((node, Scheduled::AtMonitor(bytes))) => self
                .monitor
                .receive(Arrival::Datagram(node, bytes), network),
            None => {}
        }
    }

    /// The engine is told directly, so the fault is ground truth however lossy the link.
    fn order(&mut self, node: usize, order: Order, origin: &str) {
        self.orders += 1;
        let notice = Notice {
            id: OrderId(self.orders),
            order,
            obeyed: true,
            age: Span::ZERO,
        };
        self.agents[node].obey(notice.id, order, &mut self.network);
        let node = self.agents[node].name().clone();
        self.tell_engine(Command::Witness { node, notice }, origin);
    }

    fn tell_engine(&mut self, command: Command, origin: &str) {
        let input = Input::Command {
            command: Box::new(command),
            origin: origin.to_owned(),
        };
        self.monitor
            .receive(Arrival::Input(input), &mut self.network);
    }

    /// An operator's command. Faults take the same way as the scenario's own.
    pub fn command(&mut self, command: Command, origin: &str) -> Result<String> {
        let engine = &self.monitor.pipeline.engine;
        if let Command::Inject { node, fault } = &command {
            engine.check_fault(fault).map_err(anyhow::Error::msg)?;
            self.order(self.place_of(node)?, Order::Begin(*fault), origin);
            return Ok(format!("{node}: {fault}"));
        }
        let done = engine.check(&command).map_err(anyhow::Error::msg)?;
        match command {
            Command::Recover { node: Some(node) } => {
                self.order(self.place_of(&node)?, Order::Recover, origin);
            }
            Command::Recover { node: None } => {
                let nodes = engine.status(Depth::Brief).nodes;
                for node in nodes.iter().filter(|node| !node.faults.is_empty()) {
                    self.order(self.place_of(&node.name)?, Order::Recover, origin);
                }
            }
            command => self.tell_engine(command, origin),
        }
        Ok(done)
    }

    fn place_of(&self, name: &Name) -> Result<usize> {
        let found = self.agents.iter().position(|agent| agent.name() == name);
        found.ok_or_else(|| anyhow!("{name} is not one of the scenario's nodes"))
    }

    fn check_expectations(&mut self) {
        let names = self.agents.iter().map(Agent::name);
        let findings = Findings {
            status: self.monitor.pipeline.engine.status(Depth::Full),
            review: self.monitor.pipeline.engine.review(),
            detectors: &self.monitor.pipeline.engine.settings().detectors,
            pure_beats: names.zip(self.network.pure_beats.iter().copied()).collect(),
        };
        let now = self.network.now;
        while let Some(expectation) = self.expectations.pop_front_if(|next| next.at <= now) {
            for claim in &expectation.claims {
                match findings.refute(&expectation, claim) {
                    Some(failure) => self.failed.push(failure),
                    None => self.held += 1,
                }
            }
        }
    }

    /// Plays what is left.
    pub fn run(mut self) -> Result<Report> {
        self.run_until(self.end);
        self.finish()
    }

    /// Closes the recording, and tells how things stand now.
    pub fn finish(&mut self) -> Result<Report> {
        let monitor = &mut self.monitor;
        monitor.pipeline.finish_recording()?;
        let review = monitor.pipeline.engine.review();
        Ok(Report {
            status: monitor.pipeline.engine.status(Depth::Full),
            events: std::mem::take(&mut monitor.events),
            scores: review.scores,
            failed: std::mem::take(&mut self.failed),
            held: self.held,
            seed: self.seed,
            verdict: review.verdict,
            faults: review.faults,
            incidents: review.incidents,
            datagrams: self.network.totals(),
            events_left_out: monitor.events_left_out,
        })
    }
}
