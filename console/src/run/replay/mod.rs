//! A recording as the console sees it: an observer whose time can be steered.

mod dial;
mod reel;
mod survey;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::{Result, bail};
use qualm_common::model::event::Event;
use qualm_common::model::id::Name;
use qualm_common::model::input::Command;
use qualm_common::model::settings::Settings;
use qualm_common::model::view::{Depth, FleetDetail, NodeDetail, Review, Status};
use qualm_common::time::{Moment, Span};

use self::dial::Dial;
pub use self::dial::SPEEDS;
use self::reel::{Kept, Reel};
use self::survey::Survey;
use crate::base::health::Health;
use crate::base::journal::Journal;
use crate::base::observed::{Mode, Observed, Playback, Steer, Timeline};
use crate::base::observer::Observer;
use crate::base::sync::lock;
use crate::recording::{Log, Player, Position, Rerun, Window};

/// How much of the log a seek may play beyond its last checkpoint, for the sake of being exact.
const EXACT_WITHIN_BYTES: u64 = 128 << 10;
/// How much of it may be played to draw the past of a node's curves.
const CURVES_WITHIN_BYTES: u64 = 32 << 20;
/// What detectors get to learn from when they start at a checkpoint.
const WARM_UP: Span = Span::from_secs(10);
/// Nodes that stay charted after the viewer has moved on.
const REMEMBERED: usize = 10;

/// Opens playing, at the start of the window.
pub fn replay(path: &Path, window: &Window, rerun: &Rerun) -> Result<Observed> {
    rerun.check()?;
    let replay = Arc::new(Replay::new(Log::open(path, window)?, path, rerun)?);
    Ok(Observed {
        title: replay.log.name.to_string(),
        mode: Mode::Replay,
        observer: replay.clone(),
        playback: Some(replay),
    })
}

struct Replay {
    log: Log,
    path: PathBuf,
    rerun: Rerun,
    dial: Mutex<Dial>,
    gaze: Mutex<Gaze>,
    reel: Mutex<Option<Reel>>,
    survey: Survey,
    journal: Journal,
    health: Health,
}

impl Replay {
    fn new(log: Log, path: &Path, rerun: &Rerun) -> Result<Self> {
        let health = Health::default();
        for (number, warning) in log.warnings().into_iter().enumerate() {
            health.warn(&format!("log {number:02}"), warning);
        }
        Ok(Self {
            dial: Mutex::new(Dial::over(&log)),
            gaze: Mutex::default(),
            reel: Mutex::new(None),
            survey: Survey::start(log.clone(), rerun.clone())?,
            log,
            path: path.to_owned(),
            rerun: rerun.clone(),
            journal: Journal::default(),
            health,
        })
    }

    /// The nearest place before `from` at which the engine has seen all of its run, if that is
    /// near enough, or else the checkpoint before.
    fn start_for(&self, from: Moment, to: Moment) -> (Moment, Start) {
        let outline = &self.log.outline;
        let run = outline.run_at(to);
        self.survey.attend_to(run);
        let warm = from.min(to - WARM_UP).max(run.start);
        let affordable = outline
            .mark_within(EXACT_WITHIN_BYTES, warm)
            .at
            .max(run.start);
        match self.survey.latest_before(from) {
            Some(kept) if kept.at >= affordable => (kept.at, Start::Kept(kept)),
            _ if run.start == affordable => (run.start, Start::Run(run.position)),
            _ => {
                let mark = outline.mark_before(warm);
                (mark.at, Start::Checkpoint(mark.position))
            }
        }
    }

    fn reel_from(&self, start: Start) -> Reel {
        let player = |position| Player::at(&self.log, position, &self.rerun);
        match start {
            Start::Kept(kept) => Reel::resume(&self.log, &kept, &self.rerun),
            Start::Run(position) => Reel::new(player(position), false),
            Start::Checkpoint(position) => Reel::new(player(position), true),
        }
    }

    /// Brings the reel to the moment on show. Curves are drawn on the way for the node last
    /// looked at, since the same frame will ask for them.
    fn look<T>(&self, see: impl FnOnce(&Reel) -> T) -> Result<T> {
        let mut slot = lock(&self.reel);
        let (to, gaze) = (lock(&self.dial).shown(), lock(&self.gaze).clone());
        let outline = &self.log.outline;
        let earliest = outline.mark_within(CURVES_WITHIN_BYTES, to).at;
        let from = (to - gaze.window)
            .max(earliest)
            .max(outline.run_at(to).start)
            .min(to);
        let (start_at, start) = self.start_for(from, to);
        let will_do = |reel: &Reel| {
            (start_at..=to).contains(&reel.reached)
                && (!reel.is_provisional || matches!(start, Start::Checkpoint(_)))
                && gaze
                    .nodes
                    .first()
                    .is_none_or(|node| reel.has_charted(node, from))
        };
        let mut reel = match slot.take().filter(will_do) {
            Some(reel) => reel,
            None => {
                let mut reel = self.reel_from(start);
                reel.play_to(from)?;
                reel.chart(&gaze.nodes);
                reel
            }
        };
        reel.play_to(to)?;
        lock(&self.dial).is_provisional = reel.is_provisional;
        Ok(see(slot.insert(reel)))
    }
}

enum Start {
    Kept(Arc<Kept>),
    Run(Position),
    Checkpoint(Position),
}

/// Whose curves the viewer has asked for, latest first, and over how long.
#[derive(Clone, Default)]
struct Gaze {
    nodes: Vec<Name>,
    window: Span,
}

impl Observer for Replay {
    /// Time moves on only here, so that the other parts of a frame are of the same moment.
    fn status(&self, depth: Depth) -> Result<Arc<Status>> {
        lock(&self.dial).show_now();
        let mut status = self.look(|reel| reel.status(depth))?;
        self.health.add_to(&mut status.monitor);
        Ok(Arc::new(status))
    }

    fn detail(&self, node: &Name, window: Span) -> Result<Option<NodeDetail>> {
        if !window.is_zero() {
            let mut gaze = lock(&self.gaze);
            gaze.nodes.retain(|other| other != node);
            gaze.nodes.insert(0, node.clone());
            gaze.nodes.truncate(REMEMBERED);
            gaze.window = window;
        }
        self.look(|reel| reel.detail(node, window))
    }

    fn fleet(&self) -> Result<FleetDetail> {
        self.look(|reel| reel.engine().fleet())
    }

    fn review(&self) -> Result<Review> {
        self.look(Reel::review)
    }

    fn command(&self, _: Command, _: &str) -> Result<String> {
        bail!("this is a recording, which cannot be changed")
    }

    fn journal(&self) -> &Journal {
        &self.journal
    }

    fn health(&self) -> &Health {
        &self.health
    }

    fn recent_events(&self, limit: usize) -> Vec<Event> {
        // `status` reports the same error.
        self.look(|reel| reel.events(limit)).unwrap_or_default()
    }

    fn settings(&self) -> Result<Arc<Settings>> {
        self.look(|reel| Arc::new(reel.engine().settings().clone()))
    }

    fn recording(&self) -> Result<Option<PathBuf>> {
        Ok((self.path.is_file() || self.path.is_dir()).then(|| self.path.clone()))
    }
}

impl Playback for Replay {
    fn timeline(&self) -> Timeline {
        let mut dial = lock(&self.dial);
        let provisional = dial.is_provisional.then(|| {
            "levels and counts start from a recent checkpoint, not from the start of the run"
                .to_owned()
        });
        Timeline {
            incidents: self.survey.incidents(),
            note: self.rerun.caveat().or(provisional),
            ..dial.timeline()
        }
    }

    fn steer(&self, steer: Steer) {
        lock(&self.dial).steer(steer);
    }
}
