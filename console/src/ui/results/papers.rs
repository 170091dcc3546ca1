//! The papers' experiments, as tables.

use qualm_common::text::rounded_ms;

use crate::analysis::eval::papers::{Coverage, Experiment, Reading};
use crate::ui::table::table;

pub fn text(experiments: &[Experiment], coverages: &[Coverage]) -> String {
    let mut parts: Vec<_> = experiments.iter().map(experiment_text).collect();
    parts.push(coverage_text(coverages));
    parts.join("\n\n")
}

fn experiment_text(experiment: &Experiment) -> String {
    let mut header = vec!["detector".to_owned()];
    if let Some(curve) = experiment.detectors.first() {
        let counts = curve.for_mistakes.iter();
        header.extend(counts.map(|r| format!("time for {} mistakes", r.goal)));
        let times = curve.at_detection.iter();
        header.extend(times.map(|r| format!("mistakes at {}", rounded_ms(r.goal))));
    }
    let cell = |reading: &Reading, text: String| if reading.met { text } else { "-".to_owned() };
    let time = |r: &Reading| cell(r, format!("{:.2}s", r.detection_ms / 1e3));
    let count = |r: &Reading| cell(r, r.mistakes.to_string());
    let rows = experiment.detectors.iter().map(|curve| {
        std::iter::once(curve.detector.to_owned())
            .chain(curve.for_mistakes.iter().map(time))
            .chain(curve.at_detection.iter().map(count))
            .collect()
    });
    let header: Vec<_> = header.iter().map(String::as_str).collect();
    format!(
        "Satzger et al., section 4: {} beats 10s apart, delays N(0, 0.5s), {}% lost\n\n{}",
        experiment.beats,
        experiment.loss * 100.0,
        table(&header, &rows.collect::<Vec<_>>())
    )
}

fn coverage_text(found: &[Coverage]) -> String {
    let row = |name: String, shares: [f64; 2]| {
        let percents = shares.map(|share| format!("{:.1}%", share * 100.0));
        std::iter::once(name).chain(percents).collect()
    };
    let mut rows = vec![
        row("the paper, to Beijing".to_owned(), [0.731, 0.989]),
        row("the paper, to Pittsburgh".to_owned(), [0.563, 0.984]),
    ];
    rows.extend(found.iter().map(|found| {
        let shares = [found.by_prediction, found.coverage];
        row(found.title.clone(), shares)
    }));
    let hint = match found {
        [] => "\n\nName traces or ping logs to measure it on them: qualm papers FILE...",
        _ => "",
    };
    format!(
        "Ren et al., section 2.3: the share of delays that LA-FD foresees\n\n{}{hint}",
        table(&["delays", "by prediction", "with margin"], &rows)
    )
}
