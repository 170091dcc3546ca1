//! A simulated monitor: the live monitor's loop and its saving of the roster, on the virtual network.

use std::sync::Arc;

use anyhow::Result;
use qualm_agent::sys::Datagram;
use qualm_common::model::id::MonitorId;
use qualm_common::model::input::Input;
use qualm_common::model::settings::Settings;
use qualm_common::time::{Moment, Span};
use rand::Rng;

use super::event_log::EventLog;
use super::lifeline::MonitorEnds;
use super::network::{Connection, Network, Segment, Socket, agent_address};
use super::process::{Process, wall_time};
use super::random::{SeededRng, numbered, seeded_rng};
use crate::base::journal::{Entry, Journal};
use crate::config::{Config, ProcessFault};
use crate::recording::{Recorder, Target};
use crate::run::monitor::{RosterFile, SaveSchedule};
use crate::run::pipeline::{Pipeline, Read};

const TICK: Span = Span::from_millis(50);
/// A stalled monitor's socket holds this many datagrams, which bounds the simulation's memory.
const MAX_UNREAD: usize = 1 << 22;

/// What reaches the monitor, and waits while it is stalled.
pub enum Arrival {
    Datagram(usize, Box<[u8]>),
    Segment(Connection, Segment),
    Input(Input),
}

pub struct Monitor {
    pub process: Process,
    pub pipeline: Pipeline,
    pub log: EventLog,
    /// It is kept, and the roster is saved, only in a scenario that may have use for them.
    pub journal: Option<Journal>,
    index: usize,
    settings: Settings,
    rng: SeededRng,
    schedule: SaveSchedule,
    next_tick: Moment,
    unread: Vec<(Moment, Arrival)>,
    dropped: u64,
    lifelines: MonitorEnds,
    /// The state folder and budget of its recording, if it keeps one across its restarts.
    recording: Option<(Target, u64)>,
    recording_failure: Option<anyhow::Error>,
}

fn start_pipeline(settings: Settings, rng: &mut SeededRng) -> Pipeline {
    let mut pipeline = Pipeline::new(settings, Vec::new(), rng.random());
    pipeline.engine.set_chart_limit(0);
    pipeline.gateway.offer_lifelines();
    pipeline
}

fn start_journal(rng: &mut SeededRng) -> Journal {
    let mut journal = Journal::default();
    journal.id = rng.random();
    journal
}

impl Monitor {
    pub fn new(index: usize, config: &Config) -> Self {
        let scenario = &config.scenario;
        let mut rng = seeded_rng(scenario.seed, "", &numbered("monitor", index));
        let settings = Settings {
            monitor: MonitorId(index as u32),
            ..config.settings.clone()
        };
        Self {
            process: Process::new(&scenario.monitors[index]),
            pipeline: start_pipeline(settings.clone(), &mut rng),
            log: EventLog::default(),
            journal: scenario.is_cluster().then(|| start_journal(&mut rng)),
            index,
            settings,
            rng,
            schedule: SaveSchedule::default(),
            next_tick: Moment::ZERO,
            unread: Vec::new(),
            dropped: 0,
            lifelines: MonitorEnds::default(),
            recording: None,
            recording_failure: None,
        }
    }

    /// Records every run in a state folder. Call this before any time has passed.
    pub fn keep_recording(&mut self, target: Target, budget_bytes: u64) {
        self.recording = Some((target, budget_bytes));
        self.start_recording(Moment::ZERO);
    }

    fn start_recording(&mut self, now: Moment) {
        let Some((target, budget)) = self.recording.clone() else {
            return;
        };
        let settings = self.pipeline.engine.settings();
        match Recorder::start(target, budget, settings, wall_time(now), Arc::default()) {
            Ok(recorder) => self.pipeline.recorder = Some(recorder),
            Err(error) => self.recording_failure = Some(error),
        }
    }

    pub fn finish_recording(&mut self) -> Result<()> {
        let finished = self.pipeline.finish_recording();
        self.recording_failure.take().map_or(finished, Err)
    }

    pub fn next_due(&self) -> Moment {
        let running = || {
            self.process
                .when(self.pipeline.engine.next_due())
                .min(self.next_tick)
        };
        self.process.resumes().unwrap_or_else(running)
    }

    /// Starts, wakes, and serves the deadlines that have passed, as far as its faults allow.
    pub fn catch_up(&mut self, network: &mut Network) {
        let now = network.now;
        if self.process.restart(now) {
            self.start_again(network);
        }
        if let Some(began) = self.process.wake(now) {
            self.pipeline.check_read(Read {
                now: self.process.clock(now),
                due: self.process.clock(began),
                oldest: self.unread.first().map(|&(at, _)| self.process.clock(at)),
                dropped: std::mem::take(&mut self.dropped),
            });
            for (at, arrival) in std::mem::take(&mut self.unread) {
                self.read(at, arrival, network);
            }
        }
        if !self.process.is_running() {
            return;
        }
        if now >= self.next_tick {
            self.next_tick = now + TICK;
            self.pipeline
                .tick(self.process.clock(now), &mut self.socket(network));
        }
        self.read(now, Arrival::Input(Input::Drained), network);
        if self.journal.is_some()
            && self
                .schedule
                .is_due(self.pipeline.engine.now(), self.pipeline.roster_changed)
        {
            self.save(now);
        }
    }

    pub fn receive(&mut self, arrival: Arrival, network: &mut Network) {
        if self.process.is_running() {
            self.read(network.now, arrival, network);
        } else if self.unread.len() == MAX_UNREAD {
            self.dropped += 1;
        } else if self.process.is_alive() {
            self.unread.push((network.now, arrival));
        }
    }

    pub fn suffer(&mut self, fault: ProcessFault, until: Moment, network: &mut Network) {
        self.catch_up(network);
        let ProcessFault::Exit {
            is_killed,
            loses_state,
        } = fault
        else {
            return self.process.stall(network.now, until);
        };
        if !is_killed && self.process.is_alive() {
            self.save(network.now);
        }
        (self.unread, self.dropped, self.lifelines) = Default::default();
        self.process.exit(until, loses_state);
    }

    fn save(&mut self, now: Moment) {
        let engine = &self.pipeline.engine;
        let file = RosterFile::new(engine.settings().monitor, wall_time(now), engine.roster());
        self.schedule.saved(engine, &file, Span::ZERO);
        self.process.save(&file);
        self.pipeline.roster_changed = false;
    }

    fn start_again(&mut self, network: &mut Network) {
        let (file, time) = (self.process.load::<RosterFile>(), wall_time(network.now));
        let monitor = file
            .as_ref()
            .map_or_else(|| MonitorId(self.rng.random()), RosterFile::monitor);
        self.pipeline = start_pipeline(
            Settings {
                monitor,
                ..self.settings.clone()
            },
            &mut self.rng,
        );
        (self.journal, self.schedule) =
            (Some(start_journal(&mut self.rng)), SaveSchedule::default());
        self.start_recording(network.now);
        self.pipeline.apply(Input::Clock(time));
        if let Some(file) = file {
            self.pipeline
                .apply(Input::Restore(Box::new(file.into_roster(time))));
        }
    }

    fn socket<'a>(&self, network: &'a mut Network) -> Socket<'a> {
        Socket {
            clock: self.process.clock(network.now),
            monitor: self.index,
            network,
        }
    }

    fn send_on_lifelines(&mut self, network: &mut Network) {
        for (peer, request) in self.pipeline.lifeline_requests.drain(..) {
            self.lifelines.request(peer, request, network);
        }
    }

    fn read(&mut self, at: Moment, arrival: Arrival, network: &mut Network) {
        self.send_on_lifelines(network);
        let (arrived, socket) = (self.process.clock(at), &mut self.socket(network));
        match arrival {
            Arrival::Datagram(node, ref bytes) => {
                let from = agent_address(node);
                self.pipeline.receive(
                    [Datagram {
                        arrived,
                        from,
                        bytes,
                    }],
                    socket,
                );
            }
            Arrival::Segment(from, segment) => {
                let gateway = &mut self.pipeline.gateway;
                if let Some(input) = self
                    .lifelines
                    .receive(from, segment, gateway, socket.network)
                {
                    self.pipeline.apply_at(arrived, input);
                }
            }
            Arrival::Input(input) => self.pipeline.apply_at(arrived, input),
        }
        self.pipeline.send(socket);
        self.send_on_lifelines(network);
        for entry in &self.pipeline.entries {
            if let Entry::Event(event) = entry {
                self.log.add(event, self.process.started);
            }
        }
        let entries = self.pipeline.entries.drain(..);
        if let Some(journal) = self.journal.as_ref().filter(|_| entries.len() > 0) {
            journal.extend(entries);
        }
    }
}
