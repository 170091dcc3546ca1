//! Feeds a log's inputs to an engine: the third driver, after sockets and the simulator.

use std::sync::Arc;

use anyhow::Result;
use qualm_common::detector::Spec;
use qualm_common::engine::Engine;
use qualm_common::model::cause::Incident;
use qualm_common::model::event::{Event, WallTime};
use qualm_common::model::id::Name;
use qualm_common::model::input::{Input, Output};
use qualm_common::model::settings::{MAX_DETECTORS, Settings};
use qualm_common::model::view::{NodeDetail, Review};
use qualm_common::time::{Moment, Span};

use super::log::{Block, Cursor, Joint, Log, Reader};
use super::record::{Checkpoint, Record, Stamped};
use super::scan::Position;

/// The engine waits this long for evidence after a node returns, and a little more is safe.
const SETTLING_MS: f64 = 2_001.0;

/// Whether to tell the story as it was recorded, or to work it out anew.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Rerun {
    /// Show what these detectors would have done instead (repeatable; the first is the verdict)
    #[arg(long = "detector", value_name = "SPEC")]
    pub detectors: Vec<Spec>,
    /// Work the verdicts out anew from the recorded inputs, with the recorded settings
    #[arg(long)]
    pub recompute: bool,
}

impl Rerun {
    pub fn is_anew(&self) -> bool {
        self.recompute || !self.detectors.is_empty()
    }

    pub fn check(&self) -> Result<()> {
        let count = self.detectors.len();
        anyhow::ensure!(
            count <= MAX_DETECTORS,
            "{count} detectors are over the limit of {MAX_DETECTORS}"
        );
        Ok(())
    }

    /// What whoever reads the result must know.
    pub fn caveat(&self) -> Option<String> {
        let verdict = self.detectors.first()?;
        Some(format!(
            "verdicts are worked out anew with {verdict}; probes that were never sent cannot be modelled"
        ))
    }

    fn applied_to(&self, recorded: &Settings) -> Settings {
        let mut settings = recorded.clone();
        if !self.detectors.is_empty() {
            settings.detectors = self.detectors.clone();
            for spec in recorded.groups.iter().flat_map(|group| &group.detector) {
                if !settings.detectors.contains(spec) {
                    settings.detectors.push(spec.clone());
                }
            }
        }
        settings
    }
}

/// What playing brings to light. Times are on the run's own clock.
pub enum Told<'a> {
    Event(&'a Event),
    Incident(&'a Incident),
}

/// All of a player but its open file, so that a copy can be kept to seek to.
#[derive(Clone)]
pub struct Place {
    pub engine: Engine,
    /// Added to the engine's moments to give the timeline's.
    pub shift: Span,
    /// The wall clock, carried back to the run's moment zero.
    epoch: WallTime,
    /// The block under way.
    block: Option<(Block, Arc<Vec<Stamped>>)>,
    /// How many of its records have been played. None until it has been entered.
    played: Option<usize>,
    /// Whether the next checkpoint is to start an engine, to repair this one, or neither.
    awaiting: Joint,
    cursor: Cursor,
}

pub struct Player {
    pub place: Place,
    reader: Reader,
    rerun: Rerun,
    /// The nodes whose curves are kept, as soon as they are on the roster.
    charted: Vec<Name>,
}

impl Player {
    pub fn at(log: &Log, position: Position, rerun: &Rerun) -> Self {
        let place = Place {
            engine: uncharted(Settings::default()),
            shift: Span::ZERO,
            block: None,
            epoch: WallTime(0),
            played: None,
            awaiting: Joint::NewRun,
            cursor: position.into(),
        };
        Self::resume(log, place, rerun)
    }

    /// Starts at the checkpoint that gives the detectors `warm_up` before `at`, if the run is that old.
    pub fn before(log: &Log, at: Moment, warm_up: Span, rerun: &Rerun) -> Self {
        let position = log.outline.mark_before(at - warm_up).position;
        Self::at(log, position.max(log.outline.run_at(at).position), rerun)
    }

    pub fn resume(log: &Log, place: Place, rerun: &Rerun) -> Self {
        Self {
            reader: log.read_from(place.cursor),
            place,
            rerun: rerun.clone(),
            charted: Vec::new(),
        }
    }

    /// `wanted`, or the start of the next block if nothing is recorded until then.
    pub fn next_stop(&self, wanted: Moment) -> Moment {
        match (&self.place.block, self.place.played) {
            (Some((block, _)), None) => wanted.max(block.start()),
            _ => wanted,
        }
    }

    pub fn chart(&mut self, nodes: Vec<Name>) {
        self.charted = nodes;
        self.start_charts();
    }

    /// Plays all that came up to `to` on the timeline, and passes on the story.
    pub fn play_to(&mut self, to: Moment, tell: &mut impl FnMut(Told)) -> Result<()> {
        loop {
            if let Some((block, records)) = self.place.block.clone() {
                if self.place.played.is_none() {
                    if block.start() > to {
                        return Ok(());
                    }
                    self.enter(&block, tell);
                }
                let (end, mut played) = (to - block.shift, self.place.played.unwrap_or(0));
                for (at, record) in records[played..].iter().take_while(|(at, _)| *at <= end) {
                    self.play(*at, record, tell);
                    played += 1;
                }
                self.place.played = Some(played);
                self.idle_to(end.min(block.frame.last), tell);
                if end < block.frame.last {
                    return Ok(());
                }
            }
            let Some(block) = self.reader.next_block()? else {
                return Ok(());
            };
            self.place.block = Some((block, self.reader.records(&block).into()));
            self.place.played = None;
            self.place.cursor = self.reader.cursor();
        }
    }

    /// The engine's, with its times on the timeline.
    pub fn detail(&self, node: &Name, window: Span) -> Option<NodeDetail> {
        let shift = self.place.shift.as_millis_f64();
        let mut detail = self.place.engine.detail(node, window)?;
        detail.curves.start_ms += shift;
        for mark in &mut detail.marks {
            mark.began_ms += shift;
            mark.ended_ms = mark.ended_ms.map(|ended| ended + shift);
        }
        Some(detail)
    }

    /// The engine's scorecards, with their times on the timeline.
    pub fn review(&self) -> Review {
        let shift = self.place.shift.as_millis_f64();
        let mut review = self.place.engine.review();
        review.incidents.clear();
        for card in &mut review.faults {
            card.began_ms += shift;
            card.ended_ms = card.ended_ms.map(|ended| ended + shift);
        }
        review
    }

    /// Suspicions that the engine has not closed yet, or has only just.
    pub fn unsettled(&self) -> Vec<Incident> {
        let settled_before = self.place.engine.now().as_millis_f64() - SETTLING_MS;
        let mut incidents = self.place.engine.review().incidents;
        incidents
            .retain(|incident| incident.node.is_some() && incident.ended_ms() >= settled_before);
        incidents
    }

    fn enter(&mut self, block: &Block, tell: &mut impl FnMut(Told)) {
        let first = block.frame.first;
        match block.joint {
            Joint::Seamless => {}
            Joint::AfterGap => {
                // Nothing is known of the gap, so it must count against no node.
                let now = self.place.engine.now();
                self.place
                    .engine
                    .apply(now, &Input::Stalled { until: first });
                self.place.engine.take_outputs();
                if self.place.awaiting == Joint::Seamless {
                    self.place.awaiting = Joint::AfterGap;
                }
            }
            Joint::NewRun => {
                self.place.engine = uncharted(self.rerun.applied_to(&Settings::default()));
                self.place.shift = block.shift;
                self.place.awaiting = Joint::NewRun;
                self.apply(first, &Input::Clock(block.frame.time_at(first)), tell);
            }
        }
    }

    fn play(&mut self, at: Moment, record: &Record, tell: &mut impl FnMut(Told)) {
        match record {
            Record::Input(Input::Reload(settings)) => {
                let reload = Input::Reload(Box::new(self.rerun.applied_to(settings)));
                self.apply(at, &reload, tell);
            }
            Record::Input(input) => self.apply(at, input, tell),
            Record::Checkpoint(checkpoint) => self.take_up(at, checkpoint),
            _ if self.rerun.is_anew() => {}
            Record::Event(event) => tell(Told::Event(event)),
            Record::Incident(incident) => tell(Told::Incident(incident)),
        }
    }

    /// What the engine says as it is brought up to date is no news, so none of it is told.
    fn take_up(&mut self, at: Moment, checkpoint: &Checkpoint) {
        let place = &mut self.place;
        let awaited = std::mem::replace(&mut place.awaiting, Joint::Seamless);
        if awaited == Joint::Seamless {
            return;
        }
        let settings = self.rerun.applied_to(&checkpoint.settings);
        place.epoch = checkpoint.clock.carried(at, Moment::ZERO);
        let mut inputs = vec![Input::Clock(checkpoint.clock)];
        if awaited == Joint::NewRun {
            place.engine = uncharted(settings);
            let roster = checkpoint.roster.clone();
            inputs.extend(roster.map(|roster| Input::Restore(Box::new(roster))));
        } else {
            if settings != *place.engine.settings() {
                inputs.push(Input::Reload(Box::new(settings)));
            }
            let sessions = checkpoint.roster.iter().flat_map(|roster| &roster.sessions);
            inputs.extend(sessions.map(|open| Input::Hello {
                peer: open.peer,
                profile: Box::new(open.profile.clone()),
                address: open.address,
            }));
        }
        for input in &inputs {
            place.engine.apply(at, input);
        }
        if checkpoint.roster.is_some() {
            place.engine.take_outputs();
        }
        self.start_charts();
    }

    /// Moves the engine's clock on without doing anything that the live engine did not.
    fn idle_to(&mut self, to: Moment, tell: &mut impl FnMut(Told)) {
        if to > self.place.engine.now() {
            // A reading of the clock serves deadlines as any input does, but sends no probes.
            let clock = self.place.epoch.carried(Moment::ZERO, to);
            self.apply(to, &Input::Clock(clock), tell);
        }
    }

    fn apply(&mut self, at: Moment, input: &Input, tell: &mut impl FnMut(Told)) {
        self.place.engine.apply(at, input);
        if let Input::Clock(clock) = input {
            self.place.epoch = clock.carried(at, Moment::ZERO);
        }
        let is_anew = self.rerun.is_anew();
        for output in self.place.engine.take_outputs().filter(|_| is_anew) {
            match output {
                Output::Event(event) => tell(Told::Event(&event)),
                Output::Incident(incident) => tell(Told::Incident(&incident)),
                _ => {}
            }
        }
        if matches!(input, Input::Hello { .. } | Input::Restore(_)) {
            self.start_charts();
        }
    }

    fn start_charts(&mut self) {
        for node in &self.charted {
            self.place.engine.chart(node);
        }
    }
}

fn uncharted(settings: Settings) -> Engine {
    let mut engine = Engine::new(settings);
    engine.set_chart_limit(0);
    engine
}
