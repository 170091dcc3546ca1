//! A scenario on real agent processes over loopback, under a real monitor.

mod network;
mod process;
mod supervisor;

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex};
use std::thread::{Builder, JoinHandle};

use anyhow::{Context, Result, ensure};
use qualm_agent::sys::Clock;
use qualm_common::model::fault::Order;
use qualm_common::model::id::Name;
use qualm_common::model::input::Command;
use qualm_common::model::settings::Settings;
use qualm_common::model::view::{Depth, FleetDetail, NodeDetail, Review, Status};
use qualm_common::time::{Moment, Span};

use self::network::Network;
use self::process::AgentProcess;
use self::supervisor::{FaultRequest, Supervisor, is_done_by_signal};
use crate::base::health::Health;
use crate::base::journal::Journal;
use crate::base::observer::Observer;
use crate::base::sync::lock;
use crate::config::{self, Config, PathPlan};
use crate::run::monitor::Monitor;
use crate::run::sim::host::Host;
use crate::run::sim::path::NetworkPath;
use crate::run::sim::track::Tracks;

/// Each node is a process. `qualm swarm` and `qualm run` go further.
pub const MAX_NODES: usize = 200;

pub fn default_scenario() -> Result<Config> {
    config::parse(config::builtin("demo")?, "demo", Path::new(""))
}

/// A smaller demo keeps the scenario's first nodes, and a larger one adds quiet web servers.
pub fn resize(config: &mut Config, count: usize) -> Result<()> {
    let nodes = &mut config.scenario.nodes;
    let mut web = nodes.clone();
    web.retain(|node| node.name.starts_with("web-"));
    nodes.truncate(count);
    for number in (web.len() + 1..).take(count - nodes.len()) {
        let mut extra = web[0].clone();
        extra.name = format!("web-{number}").parse()?;
        nodes.push(extra);
    }
    config.settings.expected = nodes.iter().map(|node| node.name.clone()).collect();

    let statuses = (config.scenario_groups()).status(Moment::ZERO, |_, _| Span::ZERO);
    let groups = &mut config.settings.groups;
    for (spec, status) in groups.iter_mut().zip(statuses) {
        let mut has_members = status.subsets.iter().map(|s| !s.members.is_empty());
        spec.subsets.retain(|_| has_members.next().unwrap_or(false));
    }
    groups.retain(|group| !group.subsets.is_empty());
    Ok(())
}

pub fn check(config: &Config) -> Result<()> {
    let count = config.scenario.nodes.len();
    ensure!(count > 0, "the scenario has no [[nodes]]");
    ensure!(
        !config.scenario.is_cluster(),
        "the demo has one monitor, and no hubs, receivers, commands or faults on paths: use `qualm run`"
    );
    ensure!(
        count <= MAX_NODES,
        "{count} nodes are over the demo's limit of {MAX_NODES} processes: use `qualm run --watch`"
    );
    Ok(())
}

/// The running agents and their network. Dropping it ends every agent.
pub struct Demo {
    pub observer: Arc<DemoObserver>,
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
}

impl Demo {
    pub fn start(config: &Config, monitor: Arc<Monitor>) -> Result<Self> {
        let (scenario, mut tracks) = (&config.scenario, Tracks::default());
        let (mut network, seed) = (Network::new(monitor.address()), scenario.seed);
        let mut agents = Vec::new();
        for node in &scenario.nodes {
            let trace = tracks.follower(node, node.start)?;
            let interval = node.interval.or(trace.as_ref().map(|t| t.interval));
            let interval = interval.unwrap_or(config.interval);
            let address = match node.path == PathPlan::default() && trace.is_none() {
                true => monitor.address(),
                false => network.connect(NetworkPath::new(node, interval, trace.clone(), seed))?,
            };
            let host = Host::new(node, trace, seed);
            agents.push(AgentProcess::new(node, interval, address, host, seed)?);
        }
        let (clock, stop) = (Clock::start(), Arc::new(AtomicBool::new(false)));
        let (requests, queued) = mpsc::channel();
        let mut demo = Self {
            observer: Arc::new(DemoObserver {
                monitor: monitor.clone(),
                nodes: agents.iter().map(|agent| agent.name.clone()).collect(),
                requests: Mutex::new(Some(requests)),
            }),
            stop: stop.clone(),
            threads: Vec::new(),
        };
        let supervisor = Supervisor {
            agents,
            steps: scenario.steps.iter().cloned().collect(),
            monitor,
            clock,
        };
        let named = |name: &str| Builder::new().name(name.into());
        let threads = &mut demo.threads;
        threads.push(named("network").spawn(move || network.run(clock, &stop))?);
        threads.push(named("supervisor").spawn(move || supervisor.run(&queued))?);
        Ok(demo)
    }
}

impl Drop for Demo {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        lock(&self.observer.requests).take();
        for thread in self.threads.drain(..) {
            // A thread that panicked has already said so, and has dropped its children.
            let _ = thread.join();
        }
    }
}

/// The monitor as the console sees it, but with crashes and pauses done by signal.
pub struct DemoObserver {
    monitor: Arc<Monitor>,
    nodes: Vec<Name>,
    requests: Mutex<Option<Sender<FaultRequest>>>,
}

impl DemoObserver {
    fn request(&self, node: Option<Name>, order: Order, origin: &str) -> Result<()> {
        let request = FaultRequest {
            node,
            order,
            origin: origin.into(),
        };
        let sent = lock(&self.requests)
            .as_ref()
            .and_then(|to| to.send(request).ok());
        sent.context("the demo has ended")
    }
}

impl Observer for DemoObserver {
    fn command(&self, command: Command, origin: &str) -> Result<String> {
        match command {
            Command::Inject { node, fault }
                if is_done_by_signal(&fault) && self.nodes.contains(&node) =>
            {
                self.monitor
                    .look(move |engine| engine.check_fault(&fault))?
                    .map_err(anyhow::Error::msg)?;
                self.request(Some(node.clone()), Order::Begin(fault), origin)?;
                Ok(format!("{node}: {fault}"))
            }
            Command::Recover { node }
                if node.as_ref().is_none_or(|node| self.nodes.contains(node)) =>
            {
                let command = Command::Recover { node: node.clone() };
                let checked = command.clone();
                let done = self.monitor.look(move |engine| engine.check(&checked))?;
                // The agent may be dead or stopped, so its answer is not awaited.
                self.monitor.submit(command, origin)?;
                self.request(node, Order::Recover, origin)?;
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::run::sim::Simulation;

    #[test]
    fn every_group_is_trusted_at_every_size() {
        for count in [1, 2, 4, 7, 9, 12] {
            let mut config = default_scenario().unwrap();
            resize(&mut config, count).unwrap();
            config.scenario.duration = Some(Span::from_secs(5));
            config.scenario.expectations.clear();
            let status = Simulation::new(&config).unwrap().run().unwrap().status;
            assert_eq!(status.nodes.len(), count);
            assert!(!status.groups.is_empty());
            assert!(
                status
                    .groups
                    .iter()
                    .all(|group| group.trusted == Some(true)),
                "{count}"
            );
        }
    }
}
