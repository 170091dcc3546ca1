//! The hub's roster on disk, so that a node is not lost when its monitors and the hub all restart.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use qualm_common::merge::Known;
use qualm_common::model::event::WallTime;
use qualm_common::model::id::{Labels, Name};
use qualm_common::time::Span;
use serde::{Deserialize, Serialize};

use super::Hub;
use crate::base::clock::wall_clock;
use crate::base::files;

const VERSION: u32 = 1;
const MAX_BYTES: u64 = 128 << 20;
const SAVE_EVERY: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    #[serde(default)]
    nodes: Vec<StoredNode>,
}

#[derive(Serialize, Deserialize)]
struct StoredNode {
    name: Name,
    labels: Labels,
    heard: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    maintained_until: Option<WallTime>,
}

fn encode(known: Vec<Known>, now: WallTime) -> Result<String> {
    let nodes = known.into_iter().map(|known| {
        let left_ms = (known.maintenance_left.as_micros() / 1_000) as i64;
        // To the second, so that the text does not change each time.
        let until = WallTime((now.0 + left_ms + 999) / 1_000 * 1_000);
        StoredNode {
            name: known.name,
            labels: known.labels,
            heard: known.heard,
            maintained_until: (left_ms > 0).then_some(until),
        }
    });
    let stored = Stored {
        version: VERSION,
        nodes: nodes.collect(),
    };
    Ok(serde_json::to_string(&stored)? + "\n")
}

fn decode(text: &str, now: WallTime) -> Result<Vec<Known>> {
    let Stored { version, nodes } = serde_json::from_str(text)?;
    ensure!(
        version == VERSION,
        "it is of version {version}, and this qualm reads version {VERSION}"
    );
    let known = nodes.into_iter().map(|node| {
        let left_ms = node.maintained_until.map_or(0, |until| until.0 - now.0);
        Known {
            name: node.name,
            labels: node.labels,
            heard: node.heard,
            maintenance_left: Span::from_millis(left_ms.max(0) as u64),
        }
    });
    Ok(known.collect())
}

fn load(path: &Path) -> Result<Vec<Known>> {
    let file = match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        opened => opened?,
    };
    let text = io::read_to_string(file.take(MAX_BYTES + 1))?;
    ensure!(
        text.len() as u64 <= MAX_BYTES,
        "it is over the limit of 128 MiB"
    );
    decode(&text, wall_clock())
}

/// Saves the roster within a second of each change, and once more when it is dropped.
pub struct StateDir {
    saver: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

impl StateDir {
    /// Gives the hub what the folder holds.
    pub fn open(folder: &Path, hub: &Arc<Hub>) -> Result<Self> {
        files::create_folder(folder)?;
        let claim = File::create(folder.join("hub.lock"));
        let claim = claim.with_context(|| format!("cannot write in {}", folder.display()))?;
        if let Err(std::fs::TryLockError::WouldBlock) = claim.try_lock() {
            bail!("another hub is using {}", folder.display());
        }
        let path = folder.join("hub-roster.json");
        let known = load(&path).with_context(|| {
            format!("cannot read {} (remove it to start afresh)", path.display())
        })?;
        hub.with_merge(|merge, now| merge.restore(now, known));
        let (hub, (running, stopped)) = (Arc::clone(hub), mpsc::channel());
        let saver = std::thread::Builder::new().name("roster".to_owned());
        let saver = saver.spawn(move || {
            keep_saving(&hub, path, &stopped);
            drop(claim);
        })?;
        Ok(Self {
            saver: Some((running, saver)),
        })
    }
}

fn keep_saving(hub: &Hub, path: PathBuf, stopped: &mpsc::Receiver<()>) {
    let (mut saved, mut running) = (String::new(), true);
    while running {
        running = stopped.recv_timeout(SAVE_EVERY) == Err(RecvTimeoutError::Timeout);
        let known = hub.with_merge(|merge, now| merge.known(now));
        let written = encode(known, wall_clock()).and_then(|text| {
            if text != saved {
                files::write_private(&path, &text, true)?;
                saved = text;
            }
            Ok(())
        });
        match written {
            Ok(()) => hub.desk.health.clear("roster"),
            Err(error) => {
                (hub.desk.health).warn("roster", format!("the roster is not saved: {error:#}"))
            }
        }
    }
}

impl Drop for StateDir {
    fn drop(&mut self) {
        if let Some((running, saver)) = self.saver.take() {
            drop(running);
            let _ = saver.join();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GOLDEN: &str = include_str!("roster-v1.json");

    #[test]
    fn version_1_reads_and_is_written_as_it_always_was() {
        let saved_at = WallTime(1_767_225_600_000);
        let known = decode(GOLDEN, saved_at).unwrap();
        assert_eq!(known[0].labels.get("rack").unwrap().as_str(), "r7");
        assert_eq!(known[1].maintenance_left, Span::from_secs(90));
        assert_eq!(encode(known, saved_at).unwrap(), GOLDEN);
    }

    #[test]
    fn maintenance_runs_out_while_the_hub_is_off() {
        let known = decode(GOLDEN, WallTime(1_767_229_200_000)).unwrap();
        assert_eq!(known[1].maintenance_left, Span::ZERO);
    }

    #[test]
    fn a_later_version_is_refused_by_name() {
        let error = decode(r#"{"version":2}"#, WallTime(0)).unwrap_err();
        assert!(error.to_string().contains("version 2"));
    }
}
