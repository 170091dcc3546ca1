//! A scenario on real agent processes over loopback, under a real monitor.

mod actor;
mod cast;
mod network;
mod stage;

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result, ensure};
use qualm_agent::sys::Clock;
use qualm_common::model::fault::Order;
use qualm_common::model::id::Name;
use qualm_common::model::input::Command;
use qualm_common::model::settings::Settings;
use qualm_common::model::view::{Depth, FleetDetail, NodeDetail, Review, Status};
use qualm_common::time::Span;

use self::actor::Actor;
pub use self::cast::resize;
use self::network::Network;
use self::stage::{Cue, Stage, is_done_by_signal};
use crate::base::health::Health;
use crate::base::journal::Journal;
use crate::base::observer::Observer;
use crate::base::sync::lock;
use crate::config::{self, Config, PathPlan};
use crate::run::monitor::Monitor;
use crate::run::sim::host::Host;
use crate::run::sim::path::NetworkPath;
use crate::run::sim::track::Tracks;

/// Each is a process. `qualm swarm` and `qualm run` go further.
pub const MAX_NODES: usize = 200;

pub fn default_cast() -> Result<Config> {
    config::parse(config::builtin("demo")?, "demo", Path::new(""))
}

/// The monitor as the TUI sees it, but with crashes and pauses done by signal.
pub struct Demo {
    monitor: Arc<Monitor>,
    cast: Vec<Name>,
    cues: Mutex<Option<Sender<Cue>>>,
}

/// Dropping it ends every agent.
pub struct Performance {
    pub demo: Arc<Demo>,
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
}

pub fn check(config: &Config) -> Result<()> {
    let count = config.scenario.nodes.len();
    ensure!(count > 0, "the scenario has no [[nodes]]");
    ensure!(
        count <= MAX_NODES,
        "{count} nodes are over the demo's limit of {MAX_NODES} processes: use `qualm run --watch`"
    );
    Ok(())
}

pub fn start(config: &Config, monitor: Arc<Monitor>) -> Result<Performance> {
    let (scenario, mut tracks) = (&config.scenario, Tracks::default());
    let mut network = Network::new(monitor.address());
    let mut actors = Vec::new();
    for node in &scenario.nodes {
        let trace = tracks.follower(node, node.start)?;
        let interval = node
            .interval
            .or(trace.as_ref().map(|t| t.interval))
            .unwrap_or(config.interval);
        let address = match node.path == PathPlan::default() && trace.is_none() {
            true => monitor.address(),
            false => network.connect(NetworkPath::new(
                node,
                interval,
                trace.clone(),
                scenario.seed,
            ))?,
        };
        let host = Host::new(node, trace, scenario.seed);
        actors.push(Actor::new(node, interval, address, host, scenario.seed)?);
    }
    let (clock, stop) = (Clock::start(), Arc::new(AtomicBool::new(false)));
    let (cues, queued) = mpsc::channel();
    let cast = scenario
        .nodes
        .iter()
        .map(|node| node.name.clone())
        .collect();
    let demo = Arc::new(Demo {
        monitor: monitor.clone(),
        cast,
        cues: Mutex::new(Some(cues)),
    });
    let stage = Stage {
        actors,
        steps: scenario.steps.iter().cloned().collect(),
        monitor,
        clock,
    };
    let mut performance = Performance {
        demo,
        stop: stop.clone(),
        threads: Vec::new(),
    };
    let named = |name: &str| thread::Builder::new().name(name.into());
    performance
        .threads
        .push(named("network").spawn(move || network.run(clock, &stop))?);
    performance
        .threads
        .push(named("stage").spawn(move || stage.run(&queued))?);
    Ok(performance)
}

impl Drop for Performance {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        lock(&self.demo.cues).take();
        for thread in self.threads.drain(..) {
            // A thread that panicked has already said so, and has dropped its children.
            let _ = thread.join();
        }
    }
}

impl Demo {
    fn cue(&self, node: Option<Name>, order: Order, origin: &str) -> Result<()> {
        let cues = lock(&self.cues);
        let cue = Cue {
            node,
            order,
            origin: origin.into(),
        };
        cues.as_ref()
            .and_then(|cues| cues.send(cue).ok())
            .context("the demo has ended")
    }
}

impl Observer for Demo {
    fn command(&self, command: Command, origin: &str) -> Result<String> {
        match command {
            Command::Inject { node, fault }
                if is_done_by_signal(&fault) && self.cast.contains(&node) =>
            {
                self.monitor
                    .look(move |engine| engine.check_fault(&fault))?
                    .map_err(anyhow::Error::msg)?;
                self.cue(Some(node.clone()), Order::Begin(fault), origin)?;
                Ok(format!("{node}: {fault}"))
            }
            Command::Recover { node }
                if node.as_ref().is_none_or(|node| self.cast.contains(node)) =>
            {
                let command = Command::Recover { node: node.clone() };
                let checked = command.clone();
                let done = self.monitor.look(move |engine| engine.check(&checked))?;
                // The agent may be dead or stopped, so its answer is not awaited.
                self.monitor.submit(command, origin)?;
                self.cue(node, Order::Recover, origin)?;
                done.map_err(anyhow::Error::msg)
            }
            other => self.monitor.command(other, origin),
        }
    }

    fn status(&self, depth: Depth) -> Result<Arc<Status>> {
        self.monitor.status(depth)
    }

    fn detail(&self, node: &Name, window: Span) -> Result<Option<NodeDetail>> {
        self.monitor.detail(node, window)
    }

    fn fleet(&self) -> Result<FleetDetail> {
        self.monitor.fleet()
    }

    fn review(&self) -> Result<Review> {
        self.monitor.review()
    }

    fn journal(&self) -> &Journal {
        self.monitor.journal()
    }

    fn health(&self) -> &Health {
        self.monitor.health()
    }

    fn settings(&self) -> Result<Arc<Settings>> {
        self.monitor.settings()
    }

    fn recording(&self) -> Result<Option<PathBuf>> {
        self.monitor.recording()
    }
}
