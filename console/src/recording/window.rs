//! `--since` and `--until`.

use std::ops::RangeInclusive;
use std::str::FromStr;

use anyhow::{Context, Result, bail};
use jiff::civil::{DateTime, Time};
use jiff::tz::TimeZone;
use jiff::{Timestamp, ToSpan};
use qualm_common::model::event::WallTime;
use qualm_common::time::{Moment, Span, SpanError};

use super::outline::Outline;

/// The part of a recording to read. An end that is not given is open.
#[derive(Clone, Debug, Default)]
pub struct Window {
    pub since: Option<When>,
    pub until: Option<When>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum When {
    At(Timestamp),
    /// The time is in the local zone, on whichever day suits the recording.
    TimeOfDay(Time),
    AfterStart(Span),
    BeforeEnd(Span),
}

impl FromStr for When {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        if let Some(span) = text.strip_suffix("ago") {
            let span = std::time::Duration::from(span.parse::<Span>()?);
            return Ok(Self::At(Timestamp::now().checked_sub(span)?));
        }
        if let Some(span) = text.strip_prefix('-') {
            return Ok(Self::BeforeEnd(span.parse()?));
        }
        match text.trim_start_matches('+').parse() {
            Ok(span) => return Ok(Self::AfterStart(span)),
            Err(SpanError::Malformed(_)) => {}
            Err(error) => return Err(error.into()),
        }
        if let Ok(timestamp) = text.parse() {
            Ok(Self::At(timestamp))
        } else if let Ok(local) = text.parse::<DateTime>() {
            Ok(Self::At(TimeZone::system().to_timestamp(local)?))
        } else if let Ok(time) = text.parse().or_else(|_| format!("0{text}").parse()) {
            Ok(Self::TimeOfDay(time))
        } else {
            bail!(
                "write a time such as 03:12 or 2026-01-02T03:12:00Z, or a duration such as 90s or -10m"
            )
        }
    }
}

impl When {
    /// A time of day is taken on the day that brings it nearest to `near`, and on the latest of several.
    fn moment(self, outline: &Outline, near: (Moment, Moment), zone: &TimeZone) -> Result<Moment> {
        let timestamp = match self {
            Self::AfterStart(span) => return Ok(Moment::ZERO + span),
            Self::BeforeEnd(span) => return Ok(outline.end() - span),
            Self::At(timestamp) => timestamp,
            Self::TimeOfDay(time) => {
                let [from, to] = [near.0, near.1].map(|at| outline.time_at(at).timestamp());
                let last_day = zone.to_datetime(to).date();
                let on_day = |offset: i8| {
                    let day = last_day.checked_add(offset.days()).ok()?;
                    zone.to_timestamp(day.to_datetime(time)).ok()
                };
                let distance =
                    |at: &Timestamp| at.duration_since((*at).clamp(from.min(to), to)).abs();
                let nearest = [1, 0, -1]
                    .into_iter()
                    .filter_map(on_day)
                    .min_by_key(distance);
                nearest.context("the recording's clock is out of range")?
            }
        };
        Ok(outline.moment_of(timestamp.into()))
    }
}

impl Window {
    pub fn between(since: WallTime, until: WallTime) -> Self {
        let [since, until] = [since, until].map(|time| Some(When::At(time.timestamp())));
        Self { since, until }
    }

    pub(super) fn resolve(&self, outline: &Outline) -> Result<RangeInclusive<Moment>> {
        let has_time_of_day =
            [self.since, self.until].map(|w| matches!(w, Some(When::TimeOfDay(_))));
        // Finding the system's zone reads files, which most uses have no need of.
        let zone = match has_time_of_day {
            [false, false] => TimeZone::UTC,
            _ => TimeZone::system(),
        };
        self.resolve_in(outline, &zone)
    }

    pub(super) fn resolve_in(
        &self,
        outline: &Outline,
        zone: &TimeZone,
    ) -> Result<RangeInclusive<Moment>> {
        let whole = (outline.start(), outline.end());
        let since = match self.since {
            Some(when) => when.moment(outline, whole, zone)?,
            None => Moment::ZERO,
        };
        let near = match self.since {
            Some(_) => (since, since + Span::from_secs(86_399)),
            None => whole,
        };
        let until = match self.until {
            // A wall time names a whole millisecond.
            Some(when @ When::At(_)) => when.moment(outline, near, zone)? + Span::from_micros(999),
            Some(when) => when.moment(outline, near, zone)?,
            None => Moment::NEVER,
        };
        if since > until {
            bail!("--since is later than --until");
        }
        Ok(since..=until)
    }
}
