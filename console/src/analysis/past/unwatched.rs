//! Time in which a server was recording, and yet could not judge.

use anyhow::Result;
use qualm_common::model::event::{EventKind, LONG_STALL};
use qualm_common::time::{Moment, Span};

use crate::recording::{Gap, Log, Telling, Turn};

/// Lists the long stalls and the spells of blindness within the log's window.
pub fn unwatched(log: &Log) -> Result<Vec<Gap>> {
    let mut spells: Vec<(Moment, Moment)> = Vec::new();
    let mut blind_since = None;
    log.story(Telling::Uptime, |at, turn| match turn {
        Turn::Event(event) => match (event.kind(), event.silence_ms()) {
            (EventKind::Blind, _) => blind_since = blind_since.or(Some(at)),
            (EventKind::Sighted, _) => spells.extend(blind_since.take().map(|from| (from, at))),
            // A hub that wakes is told all that it missed.
            (EventKind::Stall, Some(length_ms)) if !log.is_history() => {
                spells.push((at, at + Span::from_millis_f64(length_ms)));
            }
            _ => {}
        },
        Turn::Break => spells.extend(blind_since.take().map(|from| (from, at))),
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
