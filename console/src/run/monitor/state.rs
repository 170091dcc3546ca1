//! `roster.json` in the state folder: who was known, and what was learnt of them.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::Instant;

use anyhow::{Context, Result, anyhow, bail, ensure};
use qualm_common::engine::Engine;
use qualm_common::model::event::{State, WallTime};
use qualm_common::model::id::{Incarnation, Labels, MonitorId, Name};
use qualm_common::model::input::{Remembered, Roster};
use qualm_common::time::{Moment, Span};
use serde::{Deserialize, Serialize};

use crate::base::clock::wall_clock;
use crate::base::files;
use crate::base::health::Health;

const VERSION: u32 = 1;
/// Room for the most nodes that a monitor may hold, each with all the labels that it may have.
const MAX_BYTES: u64 = 256 << 20;
/// Keeps silences current even when nothing changes.
const AT_LEAST_EVERY: Span = Span::from_secs(60);
const AT_MOST_EVERY: Span = Span::from_millis(100);

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Stored {
    version: u32,
    monitor: u32,
    saved: WallTime,
    nodes: Vec<StoredNode>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct StoredNode {
    name: Name,
    labels: Labels,
    state: State,
    interval: Span,
    incarnation: Option<u32>,
    silence: Span,
    maintenance: Span,
    learnt: Vec<(String, f64)>,
}

impl Stored {
    fn new(monitor: MonitorId, saved: WallTime, roster: Roster) -> Self {
        let store = |node: Remembered| StoredNode {
            name: node.name,
            labels: node.labels,
            state: node.state,
            interval: node.interval,
            incarnation: node.incarnation.map(|incarnation| incarnation.0),
            silence: node.silence,
            maintenance: node.maintenance_left,
            learnt: node.learnt,
        };
        let nodes = roster.nodes.into_iter().map(store).collect();
        Self {
            version: VERSION,
            monitor: monitor.0,
            saved,
            nodes,
        }
    }

    /// Maintenance ran on while the monitor was away. Silence did not, since nobody was listening.
    fn into_roster(self, now: WallTime) -> Roster {
        let away = Span::from_millis(now.0.saturating_sub(self.saved.0).max(0) as u64);
        let recall = |node: StoredNode| Remembered {
            name: node.name,
            labels: node.labels,
            state: node.state,
            interval: node.interval,
            incarnation: node.incarnation.map(Incarnation),
            silence: node.silence,
            maintenance_left: node.maintenance - away,
            learnt: node.learnt,
        };
        Roster {
            nodes: self.nodes.into_iter().map(recall).collect(),
            sessions: Vec::new(),
        }
    }
}

/// Locked, so that two monitors never share one.
pub struct StateDir {
    file: PathBuf,
    lock: File,
    stored: Stored,
}

impl StateDir {
    pub fn open(folder: &Path, health: &Health) -> Result<Self> {
        files::create_folder(folder)?;
        let shown = folder.display();
        let lock = File::open(folder).with_context(|| format!("cannot open {shown}"))?;
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            bail!("another qualm is using the state folder {shown}");
        }
        let file = folder.join("roster.json");
        let fresh = || Stored::new(MonitorId(rand::random()), wall_clock(), Roster::default());
        let stored = read(&file, health)?.unwrap_or_else(fresh);
        Ok(Self { file, lock, stored })
    }

    pub fn monitor(&self) -> MonitorId {
        MonitorId(self.stored.monitor)
    }

    pub fn start_saving(self, health: &Arc<Health>) -> Result<(Roster, Saver)> {
        let (monitor, health) = (self.monitor(), health.clone());
        let Self { file, lock, stored } = self;
        let (rosters, queued) = mpsc::sync_channel(1);
        let save = move || {
            let _held = lock;
            let mut last = Ok(());
            for roster in queued {
                let text = serde_json::to_string(&Stored::new(monitor, wall_clock(), roster))?;
                last = files::write_private(&file, &text, true);
                match &last {
                    Ok(()) => health.clear("roster"),
                    Err(error) => health.warn("roster", format!("{error:#}")),
                }
            }
            last
        };
        let thread = thread::Builder::new().name("roster".into()).spawn(save)?;
        let saver = Saver {
            rosters,
            thread,
            not_before: Moment::ZERO,
            not_after: Moment::ZERO,
        };
        Ok((stored.into_roster(wall_clock()), saver))
    }
}

/// A damaged file is set aside, since a monitor that will not start is worse than one that forgot.
fn read(file: &Path, health: &Health) -> Result<Option<Stored>> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    let (shown, mut bytes) = (file.display(), Vec::new());
    match File::open(file).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut bytes)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        read => read.with_context(|| format!("cannot read {shown}"))?,
    };
    if let Ok(Versioned { version }) = serde_json::from_slice(&bytes) {
        ensure!(
            version <= VERSION,
            "{shown} is of version {version}, from a newer qualm: upgrade this one"
        );
    }
    serde_json::from_slice(&bytes).map(Some).or_else(|error| {
        let aside = file.with_extension(format!("damaged-{}", wall_clock().0));
        fs::rename(file, &aside)
            .with_context(|| format!("cannot set the damaged {shown} aside"))?;
        let warning = format!(
            "{shown} is damaged ({error}): it is kept as {}",
            aside.display()
        );
        health.warn("damaged roster", warning);
        Ok(None)
    })
}

/// Hands rosters to a thread of its own, so that a slow disk never holds the engine up.
pub struct Saver {
    rosters: SyncSender<Roster>,
    thread: JoinHandle<Result<()>>,
    not_before: Moment,
    not_after: Moment,
}

impl Saver {
    pub fn save_if_due(&mut self, engine: &Engine, changed: &mut bool) {
        let now = engine.now();
        if now
            < if *changed {
                self.not_before
            } else {
                self.not_after
            }
        {
            return;
        }
        let started = Instant::now();
        *changed = self.rosters.try_send(engine.roster()).is_err();
        // A large roster is saved less often, so that saving takes 1% of the engine's time at most.
        self.not_before = now + (Span::from(started.elapsed()) * 100).max(AT_MOST_EVERY);
        self.not_after = now + AT_LEAST_EVERY;
    }

    pub fn finish(self, engine: &Engine) -> Result<()> {
        // If the thread has ended, joining says why.
        let _ = self.rosters.send(engine.roster());
        drop(self.rosters);
        self.thread
            .join()
            .map_err(|_| anyhow!("saving the roster failed"))?
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GOLDEN: &str = include_str!("roster-v1.json");

    fn open(text: &str) -> (Result<StateDir>, tempfile::TempDir) {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("roster.json"), text).unwrap();
        (StateDir::open(folder.path(), &Health::default()), folder)
    }

    #[test]
    fn version_1_opens_whole_and_is_written_back_the_same() {
        let stored = open(GOLDEN).0.unwrap().stored;
        let (monitor, saved) = (MonitorId(stored.monitor), stored.saved);
        let written =
            serde_json::to_string(&Stored::new(monitor, saved, stored.into_roster(saved)));
        assert_eq!(written.unwrap(), GOLDEN.trim_end());
    }

    #[test]
    fn maintenance_runs_on_while_the_monitor_is_away() {
        let stored = open(GOLDEN).0.unwrap().stored;
        let later = WallTime(stored.saved.0 + 60_000);
        assert_eq!(
            stored.into_roster(later).nodes[0].maintenance_left,
            Span::from_secs(240)
        );
    }

    #[test]
    fn a_damaged_file_is_kept_and_a_newer_one_is_refused() {
        let (opened, folder) = open(&GOLDEN[..40]);
        assert!(opened.unwrap().stored.nodes.is_empty());
        let kept = fs::read_dir(&folder)
            .unwrap()
            .next()
            .unwrap()
            .unwrap()
            .path();
        assert_eq!(fs::read_to_string(kept).unwrap(), GOLDEN[..40]);
        let refusal = open(r#"{"version":2}"#).0.err().unwrap();
        assert!(refusal.to_string().contains("newer qualm"));
    }

    #[test]
    fn two_monitors_cannot_share_a_folder() {
        let (_first, folder) = open(GOLDEN);
        let refusal = StateDir::open(folder.path(), &Health::default())
            .err()
            .unwrap();
        assert!(refusal.to_string().contains("another qualm"));
    }
}
