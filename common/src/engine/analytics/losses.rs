//! Tells the beats that were lost from those that were only overtaken by later ones.
//!
//! A gap in the counters stays open for a while, and a late beat fills its place in it. The figures
//! are those of the closed gaps, with the open ones applied to a copy whenever someone looks.

use std::collections::VecDeque;

use super::degraded::{Failures, Rate, Sensitivity};

/// So many beats lost in a row are an outage, and not loss.
const OUTAGE_BEATS: u64 = 10;
/// A gap stays open for at least the first number of beats, and at most the second.
const OPEN_FOR: (u64, u64) = (32, 2_048);
/// On a path that reorders, a beat is awaited for this many times as long as the latest one took.
const PATIENCE: u64 = 3;
/// A path is taken to keep its order again after so many beats with none overtaken.
const ORDERLY_AFTER: u64 = 100;

/// A beat that was the newest when it came, and the counters that it skipped.
#[derive(Clone, Copy)]
pub struct Skip {
    pub counter: u64,
    pub skipped: u64,
    /// How many of the skipped beats have not come.
    pub lost: u64,
    /// Whether the gap was fair to the path, and not a restart's, a fault's or the monitor's own.
    pub is_fair: bool,
    /// How much of a recent figure is left after this beat.
    pub fading: f32,
    /// How readily heavy loss marks this kind of node.
    pub sensitivity: Sensitivity,
}

#[derive(Clone, Copy)]
struct OpenGap {
    skip: Skip,
    /// How many of the skipped beats have come since.
    found: u64,
}

#[derive(Clone, Copy, Default)]
pub struct LossFigures {
    /// These two count beats, and fade.
    lost: f32,
    heard: f32,
    /// A burst of loss counts once here, so that one bad moment marks nobody.
    pub bursts: Rate,
    pub heavy: Failures,
}

impl LossFigures {
    /// The share of recent beats that were lost, leaving out outages.
    pub fn share(&self) -> f64 {
        f64::from(self.lost / (self.lost + self.heard).max(1.0))
    }

    #[inline]
    fn note_beat(&mut self, skip: &Skip, lost: u64) {
        self.heavy.note(lost, skip.sensitivity);
        let is_loss = skip.is_fair && lost < OUTAGE_BEATS;
        let lost = if is_loss { lost } else { 0 };
        self.lost = self.lost * skip.fading + lost as f32;
        self.heard = self.heard * skip.fading + 1.0;
        self.bursts.note(lost > 0, skip.fading);
    }

    fn note_gap(&mut self, gap: &OpenGap) {
        for _ in 0..gap.found {
            self.note_beat(&gap.skip, 0);
        }
        self.note_beat(&gap.skip, gap.skip.lost - gap.found);
    }
}

#[derive(Clone, Default)]
pub struct Losses {
    closed: LossFigures,
    /// These run from the oldest gap that still lacks a beat to the newest beat.
    open: VecDeque<OpenGap>,
    newest: u64,
    /// For how many beats one that is missing may still be on its way. It is 0 on an orderly path.
    awaited: u64,
    /// The newest counter when a beat last came out of order.
    reordered_at: u64,
}

impl Losses {
    #[inline]
    pub fn note_newest(&mut self, skip: Skip) {
        if skip.counter <= self.newest {
            // A new agent counts from the start, and the old one's beats will not come.
            self.close_gaps(|_| true);
            self.awaited = 0;
        }
        self.newest = skip.counter;
        if self.open.is_empty() && skip.lost == 0 {
            self.closed.note_beat(&skip, 0);
        } else {
            self.open.push_back(OpenGap { skip, found: 0 });
            let open_for = self.awaited.max(OPEN_FOR.0);
            self.close_gaps(|gap| {
                gap.found == gap.skip.lost || skip.counter - gap.skip.counter >= open_for
            });
        }
        if self.awaited > 0 && self.newest - self.reordered_at > self.awaited + ORDERLY_AFTER {
            self.awaited = 0;
        }
    }

    pub fn note_overtaken(&mut self, counter: u64) {
        let late_by = self.newest.saturating_sub(counter);
        let awaited = late_by.saturating_mul(PATIENCE).min(OPEN_FOR.1);
        self.awaited = self.awaited.max(awaited);
        self.reordered_at = self.newest;
        let next = self.open.partition_point(|gap| gap.skip.counter <= counter);
        if let Some(gap) = self.open.get_mut(next)
            && gap.skip.counter - counter <= gap.skip.skipped
        {
            gap.found = (gap.found + 1).min(gap.skip.lost);
        }
    }

    fn close_gaps(&mut self, is_done: impl Fn(&OpenGap) -> bool) {
        while let Some(gap) = self.open.pop_front_if(|gap| is_done(gap)) {
            self.closed.note_gap(&gap);
        }
        if self.open.is_empty() {
            // Most nodes have no open gap most of the time, and should hold no memory for one.
            self.open = VecDeque::new();
        }
    }

    /// On an orderly path a missing beat counts as lost at once, and on another once it is overdue.
    pub fn figures(&self) -> LossFigures {
        let mut figures = self.closed;
        let is_overdue = |gap: &&OpenGap| self.newest - gap.skip.counter >= self.awaited;
        for gap in self.open.iter().take_while(is_overdue) {
            figures.note_gap(gap);
        }
        figures
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hear(losses: &mut Losses, counters: impl IntoIterator<Item = u64>) {
        for counter in counters {
            if counter < losses.newest {
                losses.note_overtaken(counter);
                continue;
            }
            let skipped = counter - losses.newest - 1;
            losses.note_newest(Skip {
                counter,
                skipped,
                lost: skipped,
                is_fair: true,
                fading: 1.0,
                sensitivity: Sensitivity::BEATS,
            });
        }
    }

    #[test]
    fn a_missing_beat_counts_at_once_and_is_taken_back_when_it_comes() {
        let mut losses = Losses::default();
        hear(&mut losses, (1..=8).chain([10]));
        assert_eq!(losses.figures().share(), f64::from(0.1_f32));
        hear(&mut losses, [9, 11]);
        assert_eq!(losses.figures().share(), 0.0);
        assert!(losses.open.is_empty());
    }

    #[test]
    fn a_path_that_reorders_still_shows_what_it_loses() {
        let mut losses = Losses::default();
        // Of every ten beats, two change places and one is lost.
        let ten = |tens: u64| [1, 3, 2, 4, 5, 7, 8, 9, 10].map(|unit| tens * 10 + unit);
        hear(&mut losses, (0..100).flat_map(ten));
        assert!((losses.figures().share() - 0.1).abs() < 0.002);
        assert!(losses.open.len() as u64 <= OPEN_FOR.0);
    }
}
