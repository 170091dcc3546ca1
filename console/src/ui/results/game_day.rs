//! A game day's result, for people.

use qualm_common::text::{printable, rounded_ms};

use super::simulation::{faults, groups, state_counts};
use crate::run::game_day::{Check, GameDayReport};

pub fn progress(check: &Check) -> String {
    let line = match &check.failure {
        Some(failure) => format!("FAILED {failure}"),
        None => format!(
            "ok     {}, after {}",
            check.name,
            rounded_ms(check.took_ms.round())
        ),
    };
    printable(&line).into_owned()
}

pub fn text(title: &str, report: &GameDayReport) -> String {
    let heading = format!(
        "{}: played for {}; {}",
        printable(title),
        rounded_ms(report.took_ms),
        state_counts(&report.status.nodes)
    );
    let failed: String = report
        .failed
        .iter()
        .map(|failure| format!("FAILED {}\n", printable(&failure.message)))
        .collect();
    let skipped = report.checks.iter().filter(|check| check.skipped).count();
    let verdict = format!(
        "{failed}{} expectations held; checks failed: {}, not reached: {skipped}",
        report.held,
        report.failed.len()
    );
    let sections = [
        heading,
        faults(&report.faults),
        groups(&report.status.groups),
        verdict,
    ];
    let written: Vec<_> = sections
        .into_iter()
        .filter(|section| !section.is_empty())
        .collect();
    written.join("\n\n")
}
