//! One trace's scores, as a table.

use qualm_common::text::rounded_ms;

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
