//! What the probes of a target have met since its last good reply.

use crate::model::diagnosis::{Diagnosis, Finding};
use crate::model::event::State;
use crate::model::wording::findings;

/// A target is down at this many bad answers in a row.
const FAILURES: u8 = 2;

#[derive(Clone, Default)]
pub struct Misses {
    /// The bad answers in a row, and in all.
    failures: u8,
    pub bad_answers: u64,
    finding: Finding,
    /// Why no probe can leave.
    pub unprobed: Option<String>,
}

impl Misses {
    pub fn recalled(finding: &Finding) -> Self {
        Self {
            finding: finding.clone(),
            ..Self::default()
        }
    }

    /// True if that is enough for `down`.
    pub fn note_failure(&mut self, why: &str) -> bool {
        self.finding = Finding::new(Diagnosis::Failing, why);
        self.failures = self.failures.saturating_add(1);
        self.bad_answers += 1;
        self.failures >= FAILURES
    }

    /// The first reason stays, since a dead host gives timeouts and routing errors by turns.
    pub fn note_silence(&mut self, why: &str) {
        self.failures = 0;
        if self.finding.diagnosis != Some(Diagnosis::Unreachable) {
            self.finding = Finding::new(Diagnosis::Unreachable, why);
        }
    }

    pub fn is_failing(&self) -> bool {
        self.failures > 0
    }

    pub fn note_answer(&mut self) {
        self.failures = 0;
    }

    pub fn finding(misses: Option<&Self>, state: State) -> Finding {
        match (
            misses
                .map(|misses| &misses.finding)
                .filter(|finding| !finding.is_empty()),
            state,
        ) {
            (Some(finding), State::Suspect | State::Down) => finding.clone(),
            (None, State::Down) => Finding::new(Diagnosis::Unreachable, findings::NO_REPLY),
            _ => Finding::default(),
        }
    }
}
