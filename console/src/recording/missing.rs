//! Finds the parts of a chosen time that lie before, between or after what was recorded.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use qualm_common::time::{Moment, Span};

use super::gap::Gap;
use super::outline::Outline;
use super::window::Chosen;

/// Only this many breaks between runs get a warning each.
const BREAKS_TOLD: usize = 5;
/// Runs that meet, as where a hub has filled in its history, lie this far apart at most.
const SEAM: Span = Span::from_millis(2);

#[derive(Default)]
pub struct Missing {
    /// They are in order of time.
    pub gaps: Vec<Gap>,
    /// These add to the outline's own.
    pub warnings: Vec<String>,
}

impl Missing {
    pub fn find(name: &str, outline: &Outline, chosen: &Chosen) -> Self {
        if outline.runs.is_empty() {
            return Self {
                gaps: vec![Gap::default()],
                warnings: vec![format!("{name} holds no complete block")],
            };
        }
        let [start, end] = [outline.start(), outline.end()].map(|at| outline.time_at(at));
        if let Some(void) = void_around(outline, &chosen.moments) {
            let warning = match void.from.and(void.to) {
                Some(_) => not_recording(outline, void),
                None => format!(
                    "--since and --until leave nothing of {name}, which runs from {start} to {end}"
                ),
            };
            return Self {
                gaps: vec![void],
                warnings: vec![warning],
            };
        }
        let mut missing = Self::default();
        let (since, until) = (*chosen.moments.start(), *chosen.moments.end());
        let losses = outline.gaps.iter();
        let losses = losses.filter(|(at, _)| *at.start() <= until && since <= *at.end());
        missing.gaps.extend(losses.map(|&(_, gap)| gap));
        missing.add_breaks(outline, chosen);
        if chosen.starts_earlier && missing.gaps.iter().all(|gap| gap.from.is_some()) {
            let gap = Gap {
                from: None,
                to: Some(start),
            };
            missing.add(gap, format!("{gap}: {name} reaches back no further"));
        }
        let ends_later = chosen.until.is_some_and(|until| until > end) && !outline.is_growing;
        if ends_later && missing.gaps.iter().all(|gap| gap.to.is_some()) {
            let gap = Gap {
                from: Some(end),
                to: None,
            };
            missing.add(gap, format!("{gap}: {name} ends there"));
        }
        missing.gaps.sort_by_key(|gap| gap.from);
        missing
    }

    fn add(&mut self, gap: Gap, warning: String) {
        self.gaps.push(gap);
        self.warnings.push(warning);
    }

    /// Adds the time after each run that stopped in good order, up to the next.
    fn add_breaks(&mut self, outline: &Outline, chosen: &Chosen) {
        let lost: BTreeSet<Moment> = outline.gaps.iter().map(|(at, _)| *at.start()).collect();
        let (since, until) = (*chosen.moments.start(), *chosen.moments.end());
        let breaks: Vec<Gap> = (outline.runs.windows(2))
            .map(|pair| (pair[0].end, pair[1].start))
            .filter(|&(from, to)| to.since(from) > SEAM)
            .filter(|&(from, to)| from < until && since < to && !lost.contains(&from))
            .map(|(from, to)| Gap {
                from: Some(outline.time_at(from)),
                to: Some(outline.time_at(to)),
            })
            .collect();
        // A break is no flaw in the recording, so it is a warning only where its time was asked for.
        if chosen.is_narrowed {
            let told = breaks.iter().take(BREAKS_TOLD);
            self.warnings
                .extend(told.map(|&gap| not_recording(outline, gap)));
            if breaks.len() > BREAKS_TOLD {
                let (writer, count) = (outline.writer(), breaks.len());
                let warning = format!("in all, the {writer} was stopped {count} times");
                self.warnings.push(warning);
            }
        }
        self.gaps.extend(breaks);
    }
}

fn not_recording(outline: &Outline, gap: Gap) -> String {
    format!("{gap}: the {} was not recording", outline.writer())
}

/// The stretch around the window in which no monitor recorded, if the window holds nothing else.
fn void_around(outline: &Outline, window: &RangeInclusive<Moment>) -> Option<Gap> {
    let before = outline.runs.iter().rfind(|run| run.end < *window.start());
    let after = outline.runs.iter().find(|run| run.end >= *window.start());
    // A time before the first run resolves to that run's first millisecond.
    let is_void = after.is_none_or(|run| *window.end() < run.start + Span::from_millis(1));
    is_void.then(|| Gap {
        from: before.map(|run| outline.time_at(run.end)),
        to: after.map(|run| outline.time_at(run.start)),
    })
}
