//! A simulated hub: the real merge and its state file, on simulated links.

use std::sync::Arc;

use qualm_common::merge::{Figures, Merge, News, add_figures};
use qualm_common::model::settings::Settings;
use qualm_common::model::view::{Depth, Scope, Status};
use qualm_common::time::{Moment, Span};
use rand::Rng;

use super::event_log::EventLog;
use super::link::Link;
use super::monitor::Monitor;
use super::network::Network;
use super::process::{Process, wall_time};
use super::random::{SeededRng, seeded_rng};
use crate::config::{Config, HubPlan, ProcessFault};
use crate::recording::{Flush, HistoryRecorder, Target};
use crate::run::hub::{RosterFile, SAVE_EVERY};

pub struct Hub {
    pub process: Process,
    pub merge: Merge,
    pub links: Vec<Link>,
    pub log: EventLog,
    pub plan: HubPlan,
    index: usize,
    settings: Settings,
    rng: SeededRng,
    /// The last status that each source gave.
    /// Those of whole statuses, and those of notable nodes.
    figures: [Vec<Figures>; 2],
    next_save: Moment,
    /// The state folder and budget of its history, if it keeps one.
    history_target: Option<(Target, u64)>,
    history: Option<HistoryRecorder>,
    history_failure: Option<anyhow::Error>,
}

impl Hub {
    pub fn new(index: usize, config: &Config, monitors: &[Monitor]) -> Self {
        let plan = config.scenario.hubs[index].clone();
        let mut hub = Self {
            process: Process::new(&plan.process),
            merge: Merge::new(
                config.settings.clone(),
                Moment::ZERO,
                wall_time(Moment::ZERO),
            ),
            links: Vec::new(),
            log: EventLog::default(),
            rng: seeded_rng(config.scenario.seed, &plan.process.name, "hub"),
            plan,
            index,
            settings: config.settings.clone(),
            figures: Default::default(),
            next_save: Moment::ZERO,
            history_target: None,
            history: None,
            history_failure: None,
        };
        hub.start(Moment::ZERO, monitors);
        hub
    }

    fn start(&mut self, now: Moment, monitors: &[Monitor]) {
        let time = wall_time(now);
        self.merge = Merge::new(self.settings.clone(), Moment::ZERO, time);
        if tracing::enabled!(tracing::Level::DEBUG) {
            self.merge.start_tracing();
        }
        if let Some(file) = self.process.load::<RosterFile>() {
            self.merge.restore(Moment::ZERO, file.into_known(time));
        }
        let link = |&monitor: &usize| {
            let source = self
                .merge
                .add_source(&monitors[monitor].process.name)
                .ok()?;
            Some(Link::new(monitor, self.index, source, self.plan.delay))
        };
        self.links = self.plan.monitors.iter().filter_map(link).collect();
        (self.figures, self.next_save) = (Default::default(), now + SAVE_EVERY);
        self.start_history(now);
        self.merge.advance(Moment::ZERO);
    }

    /// Call before any time has passed.
    pub fn keep_history(&mut self, target: Target, budget_bytes: u64) {
        self.history_target = Some((target, budget_bytes));
        self.start_history(Moment::ZERO);
    }

    fn start_history(&mut self, now: Moment) {
        if let Some((target, budget)) = &self.history_target {
            let now = (Moment::ZERO, wall_time(now));
            match HistoryRecorder::resume(target, *budget, &mut self.merge, now, Arc::default()) {
                Ok(history) => self.history = Some(history),
                Err(error) => self.history_failure = Some(error),
            }
        }
    }

    /// Brings the history up to the present, as a real hub does for a reader.
    pub fn flush_history(&mut self, now: Moment) -> Option<Flush> {
        self.take_outputs(now);
        self.history.as_mut().map(HistoryRecorder::flush)
    }

    pub fn finish_history(&mut self) -> anyhow::Result<()> {
        let finished = self.history.take().map_or(Ok(()), HistoryRecorder::finish);
        self.history_failure.take().map_or(finished, Err)
    }

    /// A real hub serves nothing until its sources have had their chance to be heard.
    pub fn is_serving(&self, now: Moment) -> bool {
        let is_starting =
            self.merge.is_gathering() && now.since(self.process.started) < Span::from_secs(1);
        self.process.is_running() && !is_starting
    }

    pub fn next_due(&self, monitors: &[Monitor]) -> Moment {
        let own = || {
            let timers = self.process.when(self.merge.next_due()).min(self.next_save);
            self.links
                .iter()
                .map(Link::next_read)
                .fold(timers, Moment::min)
        };
        let sends = self
            .links
            .iter()
            .map(|link| link.next_send(&monitors[link.monitor]));
        sends.fold(self.process.resumes().unwrap_or_else(own), Moment::min)
    }

    pub fn catch_up(&mut self, monitors: &mut [Monitor], network: &mut Network) {
        let now = network.now;
        if self.process.restart(now) {
            self.start(now, monitors);
        }
        if let Some(began) = self.process.wake(now) {
            // A process that wakes finds its sockets ready in no fixed order, and takes time over each.
            for link in &mut self.links {
                link.excuse(now.since(began));
                link.unread_until = now
                    + self
                        .settings
                        .keep_alive
                        .scaled(self.rng.random_range(0.0..0.5));
            }
        }
        for link in &mut self.links {
            link.send(&mut monitors[link.monitor], network);
        }
        if !self.process.is_running() {
            return;
        }
        let clock = self.process.clock(now);
        if clock >= self.merge.next_due() {
            self.merge.advance(clock);
        }
        for link in &mut self.links {
            link.read(&mut self.merge, clock, &monitors[link.monitor], network);
        }
        self.take_outputs(now);
        if now >= self.next_save {
            self.save(now);
        }
    }

    pub fn take_outputs(&mut self, now: Moment) {
        for reason in self.merge.take_traces() {
            tracing::debug!(
                "at {}, {}: {reason}",
                now.since(Moment::ZERO),
                self.process.name
            );
        }
        let outputs = self.merge.take_outputs();
        if let Some(history) = &mut self.history {
            let clock = self.process.clock(now);
            history.record(clock, &outputs);
            history.tick((clock, wall_time(now)), &mut self.merge);
        }
        for change in outputs {
            if let News::Event(event) = change {
                self.log.add(&event, self.process.started);
            }
        }
    }

    pub fn suffer(&mut self, fault: ProcessFault, now: Moment, until: Moment) {
        let ProcessFault::Exit {
            is_killed,
            loses_state,
        } = fault
        else {
            return self.process.stall(now, until);
        };
        if !is_killed && self.process.is_alive() {
            self.save(now);
        }
        self.history_failure = self.finish_history().err();
        self.links.clear();
        self.process.exit(until, loses_state);
    }

    fn save(&mut self, now: Moment) {
        let known = self.merge.known(self.process.clock(now));
        self.process.save(&RosterFile::new(known, wall_time(now)));
        self.next_save = now + SAVE_EVERY;
    }

    /// As at a real hub, the figures of a source that does not answer are the last that it gave.
    pub fn status(&mut self, monitors: &[Monitor], network: &Network, scope: &Scope) -> Status {
        let responsive = self.merge.responsive();
        let figures = &mut self.figures[usize::from(matches!(scope, Scope::Notable(_)))];
        for link in &self.links {
            let monitor = &monitors[link.monitor];
            if responsive.contains(&link.source) && link.answers(monitor, network) {
                let fetched = match scope {
                    Scope::Notable(named) => {
                        Scope::Notable(self.merge.plain_at(link.source, named))
                    }
                    _ if self.merge.needs_detectors() => Scope::Whole(Depth::Full),
                    _ => Scope::Whole(Depth::Brief),
                };
                figures.retain(|old| old.source != *monitor.process.name);
                figures.push(Figures {
                    source: monitor.process.name.to_string(),
                    status: Arc::new(monitor.pipeline.engine.status_in(fetched)),
                    one_way_ms: self.plan.delay.as_millis_f64(),
                    shift_ms: 0.0,
                });
            }
        }
        let mut status = (self.merge).outline_in(self.process.clock(network.now), scope, figures);
        add_figures(&mut status, figures, Depth::Brief);
        status
    }
}
