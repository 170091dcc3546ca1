//! A recommendation, for people.

use qualm_common::text::rounded_ms;

use super::{Candidate, Recommendation, Verdict};
use crate::ui::table::table;

impl Recommendation {
    pub fn text(&self) -> String {
        let mut parts = vec![self.heading()];
        parts.extend(self.config.clone());
        parts.extend(self.recommended.as_ref().map(|best| self.table(best)));
        parts.push(self.notes.join("\n"));
        parts.join("\n\n")
    }

    fn heading(&self) -> String {
        let within = |ms| format!("detect within {} on average", rounded_ms(ms));
        let every = |ms| format!("at most one mistake every {}", rounded_ms(ms));
        let goals = [
            self.detect_within_ms.map(within),
            self.mistake_every_ms.map(every),
        ];
        let goals: Vec<_> = goals.into_iter().flatten().collect();
        let verdict = match self.verdict {
            Verdict::Met => "The goal is met.",
            Verdict::NotMet => "The goal cannot be met on this data.",
            Verdict::TooShort => "The data is too short to tell whether the goal is met.",
        };
        format!("Goal: {}.\n{verdict}", goals.join(", with "))
    }

    fn table(&self, best: &Candidate) -> String {
        let row = |(place, candidate): (usize, &Candidate)| {
            let role = match (place, candidate.holds) {
                (0, true) => "recommended",
                (0, false) => "nearest",
                (_, true) => "runner-up",
                (_, false) => "misses",
            };
            let score = &candidate.checked;
            let every = match score.mistakes {
                0 => "-".to_owned(),
                n => rounded_ms(self.checked_on_ms / n as f64),
            };
            vec![
                role.to_owned(),
                score.spec.to_string(),
                rounded_ms(score.detection_ms),
                rounded_ms(score.detection_p99_ms),
                rounded_ms(score.detection_max_ms),
                score.mistakes.to_string(),
                every,
            ]
        };
        let candidates = std::iter::once(best).chain(&self.runners_up);
        let rows: Vec<_> = candidates.enumerate().map(row).collect();
        let header = [
            "",
            "detector",
            "detection",
            "p99",
            "max",
            "mistakes",
            "every",
        ];
        format!(
            "Chosen on the first {}. These figures are from the {} after that:\n{}",
            rounded_ms(self.chosen_on_ms),
            rounded_ms(self.checked_on_ms),
            table(&header, &rows)
        )
    }
}
