//! The link's format: each frame is one line of JSON, so these types' fields are frozen.

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use qualm_common::merge::{About, News, Stamp};
use qualm_common::model::input::Vote;
use qualm_common::model::tolerant::IfKnown;
use qualm_common::time::Span;
use serde::{Deserialize, Deserializer, Serialize};

/// This rises only for a change that an older reader would misread, rather than skip.
const VERSION: u32 = 2;
pub const MAX_FRAME_BYTES: usize = 8 << 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Frame {
    link: u32,
    /// The id of the journal that the numbers refer to.
    pub run: u32,
    pub stamp: Stamp,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub snapshot: Option<Snapshot>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub changes: Option<Changes>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub alive: Option<Alive>,
    /// This comes with a snapshot's first part, and with changes that may have altered it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub about: Option<About>,
}

/// Part of every vote as it stood just before the entry numbered `next`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    pub next: u64,
    /// This counts from 0.
    pub part: usize,
    pub parts: usize,
    pub votes: Vec<Vote>,
}

/// Covers the entries from `first` up to but not including `next`, less those that no hub needs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Changes {
    pub first: u64,
    pub next: u64,
    #[serde(deserialize_with = "known_entries")]
    pub entries: Vec<(u64, News)>,
}

/// Skips changes of unknown kinds. `first` and `next` still cover them, so they leave no gap.
fn known_entries<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<(u64, News)>, D::Error> {
    let known = |(number, IfKnown(change))| Some((number, change?));
    Ok(Vec::deserialize(from)?
        .into_iter()
        .filter_map(known)
        .collect())
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Alive {
    pub next: u64,
    /// The time since the engine last caught up.
    pub age: Span,
    pub blind: bool,
}

impl Frame {
    pub fn new(run: u32, stamp: Stamp) -> Self {
        Self {
            link: VERSION,
            run,
            stamp,
            snapshot: None,
            changes: None,
            alive: None,
            about: None,
        }
    }

    /// Ends in its only newline.
    pub fn encode(&self) -> Result<Bytes> {
        let mut line = serde_json::to_vec(self)?;
        line.push(b'\n');
        Ok(line.into())
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Versioned {
            link: u32,
        }
        ensure!(
            bytes.len() <= MAX_FRAME_BYTES,
            "a frame is over the limit of 8 MiB"
        );
        let frame = serde_json::from_slice::<Self>(bytes);
        let version = match &frame {
            Ok(frame) => frame.link,
            Err(_) => serde_json::from_slice(bytes).map_or(VERSION, |Versioned { link }| link),
        };
        let outdated = if version < VERSION {
            "that monitor or hub"
        } else {
            "this qualm"
        };
        ensure!(
            version == VERSION,
            "it speaks version {version} of the link, and this qualm version {VERSION}: upgrade {outdated}"
        );
        frame.context("a frame is malformed")
    }
}
