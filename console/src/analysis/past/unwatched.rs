//! Time in which a server was recording, and yet could not judge.

use anyhow::Result;
use qualm_common::model::change::Change;
use qualm_common::model::event::LONG_STALL;
use qualm_common::picture::Entry;
use qualm_common::time::{Moment, Span};

use crate::recording::{Coverage, Gap, Log};

/// Lists the long stalls and the spells of blindness within the log's window.
pub fn unwatched(log: &Log) -> Result<Vec<Gap>> {
    let mut spells: Vec<(Moment, Moment)> = Vec::new();
    let mut blind_since = None;
    log.story(Coverage::Uptime, |at, entry| match entry {
        Entry::Event(event) => match event.change {
            Change::Blind => blind_since = blind_since.or(Some(at)),
            Change::Sighted => spells.extend(blind_since.take().map(|from| (from, at))),
            // A hub that wakes is told all that it missed.
            Change::Stall { length_ms } if !log.is_history() => {
                spells.push((at, at + Span::from_millis_f64(length_ms)));
            }
            _ => {}
        },
        Entry::Break => spells.extend(blind_since.take().map(|from| (from, at))),
        _ => {}
    })?;
    let (since, until) = log.extent();
    spells.retain(|&(from, to)| to.since(from) >= LONG_STALL && from < until && since < to);
    let gaps = spells.into_iter().map(|(from, to)| Gap {
        from: Some(log.time_at(from)),
        to: Some(log.time_at(to)),
    });
    Ok(gaps.collect())
}
