//! The scores of one trace or one group, as a table and as curves.

use qualm_common::text::rounded_ms;

use super::sweep::Panel;
use crate::analysis::eval::group::{GroupReport, GroupScore};
use crate::analysis::eval::report::Report;
use crate::analysis::eval::score::Score;
use crate::ui::format::millis;
use crate::ui::table::{Row, titled_table};

pub fn text(report: &Report) -> String {
    let interval = report.interval_ms.map_or("unknown".to_owned(), rounded_ms);
    let mut lines = vec![format!(
        "{}: {} arrivals, {} lost, {} duplicates, {} overtaken, interval {interval}",
        report.title, report.arrivals, report.lost, report.duplicates, report.overtaken
    )];
    lines.extend(report.notes.iter().map(|note| format!("note: {note}")));
    if !report.results.is_empty() {
        let rows = report.results.iter().map(|result| cells(&result.score));
        lines.extend([String::new(), titled_table(rows)]);
    }
    lines.join("\n")
}

fn cells(score: &Score) -> Row {
    vec![
        ("detector", score.spec.to_string()),
        ("mistakes", score.mistakes.to_string()),
        ("per hour", format!("{:.2}", score.mistakes_per_hour)),
        (
            "lasting",
            millis((score.mistakes > 0).then_some(score.mistake_ms)),
        ),
        ("detection", format!("{:.2}ms", score.detection_ms)),
        ("p99", rounded_ms(score.detection_p99_ms)),
        ("max", rounded_ms(score.detection_max_ms)),
        ("accuracy", format!("{:.6}", score.accuracy)),
    ]
}

pub fn panel(report: &Report) -> Panel<'_> {
    let results = report.results.iter();
    Panel {
        title: report.title.clone(),
        curves: results
            .map(|result| (result.asked.to_string(), &result.sweep[..]))
            .collect(),
    }
}

pub fn group_text(report: &GroupReport) -> String {
    let mut lines = vec![match report.members.len() {
        0 => format!("group {}", report.name),
        count => {
            let duration = rounded_ms(report.duration_ms);
            format!("group {}: {count} members for {duration}", report.name)
        }
    }];
    lines.extend(report.notes.iter().map(|note| format!("note: {note}")));
    if !report.results.is_empty() {
        let rows = report
            .results
            .iter()
            .map(|result| group_cells(&result.score));
        lines.extend([String::new(), titled_table(rows)]);
    }
    lines.join("\n")
}

pub fn group_cells(score: &GroupScore) -> Row {
    let lasting = (score.mistakes > 0).then_some(score.mistake_ms);
    vec![
        ("detector", score.spec.to_string()),
        ("mistakes", score.mistakes.to_string()),
        ("per hour", format!("{:.2}", score.mistakes_per_hour)),
        ("lasting", millis(lasting)),
        ("detection", format!("{:.2}ms", score.detection_ms)),
        ("accuracy", format!("{:.6}", score.accuracy)),
    ]
}

pub fn group_panel(report: &GroupReport) -> Panel<'_> {
    let results = report.results.iter();
    Panel {
        title: format!("group {}", report.name),
        curves: results
            .map(|result| (result.score.spec.to_string(), &result.sweep[..]))
            .collect(),
    }
}
