//! A game day's result, for people and as JUnit XML.

use qualm_common::text::{printable, rounded_ms};
use regex::bytes::Regex;

use super::simulation::{faults, groups, state_counts};
use crate::run::game_day::{Check, GameDayReport};
use crate::ui::html::escaped;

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
    let failed = report
        .failed
        .iter()
        .map(|it| format!("FAILED {}\n", printable(&it.message)));
    let skipped = report.checks.iter().filter(|it| it.skipped).count();
    let verdict = format!(
        "{}{} expectations held; checks failed: {}, not reached: {skipped}",
        failed.collect::<String>(),
        report.held,
        report.failed.len()
    );
    let sections = [
        heading,
        faults(&report.faults),
        groups(&report.status.groups),
        verdict,
    ];
    sections
        .into_iter()
        .filter(|it| !it.is_empty())
        .collect::<Vec<_>>()
        .join("\n\n")
}

/// Whether a file that starts with these bytes is a JUnit report, by qualm or any other tool.
pub fn is_junit(head: &[u8]) -> bool {
    let root = r"(?s-u)^(\xEF\xBB\xBF)?(\s|<\?.*?\?>|<!--.*?-->)*<testsuites?[\s/>]";
    Regex::new(root).expect("a valid pattern").is_match(head)
}

pub fn junit(title: &str, report: &GameDayReport) -> String {
    // XML has no way to write control characters or these two.
    let quoted = |text: &str| escaped(text).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}");
    let title = quoted(title);
    let case = |check: &Check| {
        let result = match &check.failure {
            Some(failure) => format!("<failure message=\"{}\"/>", quoted(failure)),
            None if check.skipped => "<skipped/>".into(),
            None => String::new(),
        };
        format!(
            "    <testcase classname=\"{title}\" name=\"{}\" time=\"{:.3}\">{result}</testcase>\n",
            quoted(&check.name),
            check.took_ms / 1e3
        )
    };
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites>\n  \
         <testsuite name=\"{title}\" tests=\"{}\" failures=\"{}\" errors=\"0\" skipped=\"{}\" time=\"{:.3}\">\n\
         {}  </testsuite>\n</testsuites>\n",
        report.checks.len(),
        report.failed.len(),
        report.checks.iter().filter(|it| it.skipped).count(),
        report.took_ms / 1e3,
        report.checks.iter().map(case).collect::<String>()
    )
}
