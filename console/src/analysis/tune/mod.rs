//! Recommends settings: chosen on the earlier part of the data, and checked on the later.

mod advice;
mod system;
mod text;

use indicatif::ProgressBar;
use qualm_common::detector::Spec;
use qualm_common::time::Span;
use rayon::prelude::*;
use serde::Serialize;
pub use system::System;

use crate::analysis::eval::dial::Dial;
use crate::analysis::eval::score::{self, Score, Stretch};
use crate::analysis::eval::search::{self, Goal};

/// The share of the data on which settings are chosen.
const EARLIER: f64 = 2.0 / 3.0;
/// An adaptive timeout aims at this share of the time allowed, since its mean moves with the network.
const DETECTION_AIM: f64 = 0.97;
/// Mistakes come in bursts, so a setting aims at this share of those allowed.
const MISTAKES_AIM: f64 = 0.5;
/// A setting fitted to fewer mistakes than this hugs the longest gaps seen, and gets slack.
const FEW_MISTAKES: u64 = 10;
const SLACK: f64 = 1.1;
/// A detector that is wrong after more of the beats than this detects nothing, however fast.
const USELESS: f64 = 0.1;
const FEWEST_CHECKED_GAPS: usize = 100;
const RUNNERS_UP: usize = 4;

/// What the user wants. At least one is set.
#[derive(Clone, Copy, Debug)]
pub struct Wish {
    /// The mean detection time.
    pub detect_within: Option<Span>,
    /// The mean time between one node's mistakes.
    pub mistake_every: Option<Span>,
}

/// The same stretch of time from each trace.
struct Part<'a>(Vec<Stretch<'a>>);

impl Part<'_> {
    fn gaps(&self) -> usize {
        self.0.iter().map(|stretch| stretch.scored.len()).sum()
    }

    /// Summed over the nodes.
    fn duration(&self) -> Span {
        let durations = self.0.iter().map(Stretch::duration);
        durations.fold(Span::ZERO, |sum, duration| sum + duration)
    }

    fn mistakes_allowed(&self, wish: Wish) -> f64 {
        let useless = USELESS * self.gaps() as f64;
        let by_rate = |every: Span| self.duration().as_secs_f64() / every.as_secs_f64();
        wish.mistake_every.map_or(useless, by_rate).min(useless)
    }

    fn grants(&self, wish: Wish, score: &Score) -> bool {
        let is_fast = |within: Span| score.detection_ms <= within.as_millis_f64();
        wish.detect_within.is_none_or(is_fast)
            && score.mistakes as f64 <= self.mistakes_allowed(wish)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Verdict {
    Met,
    NotMet,
    /// Nothing in the data speaks against the goal, but there is too little of it to tell.
    TooShort,
}

#[derive(Clone, Debug, Serialize)]
pub struct Candidate {
    /// What to expect: the figures on the later part.
    #[serde(flatten)]
    pub checked: Score,
    pub chosen_on: Score,
    /// Whether it kept to the goal on both parts.
    pub holds: bool,
}

#[derive(Debug, Serialize)]
pub struct Recommendation {
    #[serde(rename = "for")]
    system: System,
    detect_within_ms: Option<f64>,
    mistake_every_ms: Option<f64>,
    pub verdict: Verdict,
    pub met: bool,
    /// How much data each part held, summed over the nodes.
    chosen_on_ms: f64,
    checked_on_ms: f64,
    /// The nearest miss if the goal is not met, and none if nothing could be scored.
    recommended: Option<Candidate>,
    config: Option<String>,
    runners_up: Vec<Candidate>,
    /// Why, and what would help.
    pub notes: Vec<String>,
}

pub struct Tuner<'a> {
    system: System,
    /// The median over the traces.
    interval: Span,
    earlier: Part<'a>,
    later: Part<'a>,
    progress: &'a ProgressBar,
}

impl<'a> Tuner<'a> {
    pub fn new(stretches: &[Stretch<'a>], system: System, progress: &'a ProgressBar) -> Self {
        let mut intervals: Vec<_> = stretches.iter().map(|s| s.interval_us).collect();
        intervals.sort_by(f64::total_cmp);
        let median = intervals.get(intervals.len() / 2).unwrap_or(&0.0);
        let parts = stretches.iter().map(|s| s.split(EARLIER).into());
        let (earlier, later) = parts.unzip();
        Self {
            system,
            interval: Span::from_millis_f64(median / 1e3),
            earlier: Part(earlier),
            later: Part(later),
            progress,
        }
    }

    fn choose(&self, dial: &Dial, wish: Wish) -> Spec {
        let dial = dial.clone().coarse();
        let seek = |goal| search::seek(&dial, &self.earlier.0, goal);
        if let Some(within) = wish.detect_within {
            let aim = if dial.is_fixed() { 1.0 } else { DETECTION_AIM };
            return seek(Goal::Detection(aim * within.as_millis_f64())).spec;
        }
        let most = (MISTAKES_AIM * self.earlier.mistakes_allowed(wish)) as u64;
        let tightest = seek(Goal::Mistakes(most));
        if most >= FEW_MISTAKES {
            return tightest.spec;
        }
        seek(Goal::Detection(SLACK * tightest.detection_ms())).spec
    }

    /// The best on the earlier part first.
    fn ranked(&self, wish: Wish) -> anyhow::Result<Vec<Candidate>> {
        let dials = self.system.dials(self.interval)?;
        self.progress.inc_length(dials.len() as u64);
        let candidate = |dial| {
            let spec = self.choose(dial, wish);
            let chosen_on = score::score(&self.earlier.0, &spec);
            let checked = score::score(&self.later.0, &spec);
            self.progress.inc(1);
            Candidate {
                holds: self.earlier.grants(wish, &chosen_on) && self.later.grants(wish, &checked),
                chosen_on,
                checked,
            }
        };
        let mut all: Vec<_> = dials.par_iter().with_max_len(1).map(candidate).collect();
        // The goal that the search aimed at comes first, and then the other figure.
        all.sort_by_key(|Candidate { chosen_on, .. }| {
            let detection = Span::from_millis_f64(chosen_on.detection_ms);
            let allowed = self.earlier.mistakes_allowed(wish) as u64;
            match wish.detect_within {
                Some(within) => ((detection - within).as_micros(), chosen_on.mistakes),
                None => (
                    chosen_on.mistakes.saturating_sub(allowed),
                    detection.as_micros(),
                ),
            }
        });
        Ok(all)
    }

    fn is_too_short(&self, wish: Wish) -> bool {
        self.later.gaps() < FEWEST_CHECKED_GAPS || wish.mistake_every > Some(self.later.duration())
    }

    pub fn recommend(&self, wish: Wish) -> anyhow::Result<Recommendation> {
        let mut ranked = match self.earlier.gaps() {
            0 => Vec::new(),
            _ => self.ranked(wish)?,
        };
        let holding = ranked.iter().position(|candidate| candidate.holds);
        let best = (!ranked.is_empty()).then(|| ranked.remove(holding.unwrap_or(0)));
        ranked.sort_by_key(|candidate| !candidate.holds);
        ranked.truncate(RUNNERS_UP);
        let verdict = match holding {
            None if best.is_some() => Verdict::NotMet,
            _ if self.is_too_short(wish) => Verdict::TooShort,
            _ => Verdict::Met,
        };
        let usable = best.as_ref().filter(|best| best.holds);
        Ok(Recommendation {
            system: self.system,
            detect_within_ms: wish.detect_within.map(Span::as_millis_f64),
            mistake_every_ms: wish.mistake_every.map(Span::as_millis_f64),
            verdict,
            met: verdict == Verdict::Met,
            chosen_on_ms: self.earlier.duration().as_millis_f64(),
            checked_on_ms: self.later.duration().as_millis_f64(),
            config: usable.map(|best| self.system.config(&best.checked.spec, self.interval)),
            notes: self.advice(wish, best.as_ref(), holding.unwrap_or(0))?,
            recommended: best,
            runners_up: ranked,
        })
    }
}
