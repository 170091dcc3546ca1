//! Running scores of the verdict and of each detector, over all nodes.

use std::sync::Arc;

use crate::model::settings::MAX_DETECTORS;
use crate::model::view::{DetectorScore, FaultScore, Reaction};
use crate::time::Span;

#[derive(Clone, Copy, Default)]
struct Mean {
    sum: f64,
    count: u64,
}

impl Mean {
    fn add(&mut self, value: f64) {
        self.sum += value;
        self.count += 1;
    }

    fn get(self) -> Option<f64> {
        (self.count > 0).then(|| self.sum / self.count as f64)
    }
}

#[derive(Clone, Copy, Default)]
pub struct Tally {
    timeout_us: Mean,
    mistake_ms: Mean,
    injected_mistakes: u64,
    noticed_ms: Mean,
    recovered_ms: Mean,
    missed: u64,
}

impl Tally {
    #[inline]
    pub fn add_timeout(&mut self, timeout: Span) {
        // A signed number converts in one instruction.
        self.timeout_us
            .add(timeout.as_micros().min(i64::MAX as u64) as i64 as f64);
    }

    pub fn add_mistake(&mut self, length: Span, injected: bool) {
        self.mistake_ms.add(length.as_millis_f64());
        self.injected_mistakes += u64::from(injected);
    }

    fn add_reaction(&mut self, reaction: &Reaction, has_ended: bool) {
        match reaction.noticed_ms {
            Some(noticed) => self.noticed_ms.add(noticed),
            None => self.missed += u64::from(has_ended),
        }
        if let Some(recovered) = reaction.recovered_ms {
            self.recovered_ms.add(recovered);
        }
    }

    pub fn score(&self, spec: Arc<str>, watched: Span) -> DetectorScore {
        let wrong = self.mistake_ms.sum / watched.as_millis_f64().max(f64::MIN_POSITIVE);
        DetectorScore {
            spec,
            mistakes: self.mistake_ms.count,
            injected_mistakes: self.injected_mistakes,
            mistake_ms: self.mistake_ms.get().unwrap_or(0.0),
            detection_ms: self.timeout_us.get().unwrap_or(0.0) / 1e3,
            accuracy: (1.0 - wrong).max(0.0),
            detected: self.noticed_ms.count,
            missed: self.missed,
            noticed_ms: self.noticed_ms.get(),
            recovered_ms: self.recovered_ms.get(),
        }
    }
}

#[derive(Clone, Default)]
pub struct Tallies {
    /// The sum of the gaps that were scored.
    pub watched: Span,
    /// The part of it that the sampled detectors were scored on.
    pub watched_in_sample: Span,
    pub verdict: Tally,
    pub each: [Tally; MAX_DETECTORS],
}

impl Tallies {
    /// For a fault that really silenced its node.
    pub fn add_card(&mut self, specs: &[Arc<str>], card: &FaultScore) {
        let has_ended = card.ended_ms.is_some();
        self.verdict.add_reaction(&card.verdict, has_ended);
        for ((tally, spec), reaction) in self.each.iter_mut().zip(specs).zip(&card.detectors) {
            // The detectors may have been changed since the fault began.
            if *spec == reaction.by {
                tally.add_reaction(reaction, has_ended);
            }
        }
    }
}
