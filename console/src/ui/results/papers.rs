//! The papers' experiments, as tables.

use std::iter::once;

use qualm_common::text::{counted, rounded_ms};

use super::sweep::{self, Panel};
use crate::analysis::eval::papers::gillen::{self, Growth};
use crate::analysis::eval::papers::lafd::Coverage;
use crate::analysis::eval::papers::lazy::Adaptation;
use crate::analysis::eval::papers::satzger::{Curve, Experiment, Reading};
use crate::analysis::eval::papers::{Findings, impact};
use crate::ui::table::{table, titled_table};

pub fn text(found: &Findings) -> String {
    let mut parts: Vec<_> = found.satzger.iter().map(satzger_text).collect();
    parts.push(coverage_text(&found.lafd));
    parts.push(gillen_text(&found.gillen));
    parts.push(lazy_text(&found.lazy));
    parts.push(found.impact.as_ref().map_or_else(
        || "Rossetto et al.: name traces to rerun their experiments on them".into(),
        impact_text,
    ));
    parts.join("\n\n")
}

fn wide_table(
    header: impl Iterator<Item = String>,
    rows: impl Iterator<Item = Vec<String>>,
) -> String {
    let header: Vec<_> = header.collect();
    let header: Vec<_> = header.iter().map(String::as_str).collect();
    table(&header, &rows.collect::<Vec<_>>())
}

fn row(name: impl ToString, cells: impl IntoIterator<Item = String>) -> Vec<String> {
    once(name.to_string()).chain(cells).collect()
}

fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}

pub fn satzger_panel(experiment: &Experiment) -> Panel<'_> {
    let curves = experiment.detectors.iter();
    Panel {
        title: format!(
            "Satzger et al., section 4: {} beats 10s apart, delays N(0, 0.5s), {}% lost",
            experiment.beats,
            experiment.loss * 100.0,
        ),
        curves: curves
            .map(|curve| (curve.detector.to_owned(), &curve.sweep[..]))
            .collect(),
    }
}

fn most_mistakes_first(curve: &Curve) -> impl Iterator<Item = &Reading> {
    let mut readings = Vec::from_iter(&curve.for_mistakes);
    readings.sort_by(|a, b| b.goal.total_cmp(&a.goal));
    readings.into_iter()
}

fn satzger_text(experiment: &Experiment) -> String {
    let mut header = vec!["detector".to_owned()];
    if let Some(curve) = experiment.detectors.first() {
        header.extend(most_mistakes_first(curve).map(|r| format!("for {}", r.goal)));
        let times = curve.at_detection.iter();
        header.extend(times.map(|r| format!("at {}", rounded_ms(r.goal))));
    }
    let cell = |reading: &Reading, text: String| if reading.met { text } else { "-".to_owned() };
    let time = |r: &Reading| cell(r, format!("{:.2}s", r.detection_ms / 1e3));
    let count = |r: &Reading| cell(r, r.mistakes.to_string());
    let rows = experiment.detectors.iter().map(|curve| {
        let times = most_mistakes_first(curve).map(time);
        row(
            curve.detector,
            times.chain(curve.at_detection.iter().map(count)),
        )
    });
    let panel = satzger_panel(experiment);
    format!(
        "{}\nThe detection time for so many mistakes, and the mistakes at a detection time:\n\n{}\n\n{}",
        panel.title,
        wide_table(header.into_iter(), rows),
        sweep::text(&panel)
    )
}

fn coverage_text(found: &[Coverage]) -> String {
    let mut rows = vec![
        row("the paper, to Beijing", [0.731, 0.989].map(percent)),
        row("the paper, to Pittsburgh", [0.563, 0.984].map(percent)),
    ];
    rows.extend(found.iter().map(|trace| {
        let shares = [
            trace.by_prediction,
            trace.coverage,
            trace.coverage_at_factor_4,
        ];
        row(&trace.origin.title, shares.map(percent))
    }));
    let hint = match found {
        [] => "\n\nName traces or ping logs to measure it on them: qualm papers FILE...",
        _ => "",
    };
    let header = ["delays", "by prediction", "with margin", "with 4 margins"];
    format!(
        "Ren et al., section 2.3: the share of delays that LA-FD foresees\n\n{}{hint}",
        table(&header, &rows)
    )
}

fn gillen_text(found: &gillen::Findings) -> String {
    let cells = |rules: &[Growth; 2]| {
        (rules.each_ref())
            .map(|rule| format!("{} to {}", rule.adjustments, rounded_ms(rule.threshold_ms)))
    };
    let hosts = (1..).zip(&found.month).map(|(number, host)| {
        let longest = rounded_ms(host.longest_ms);
        let name = format!(
            "host {number}: {} of up to {longest}",
            counted(host.stalls as u64, "stall")
        );
        row(name, cells(&host.rules))
    });
    let traces = (found.traces.iter()).map(|trace| row(&trace.origin.title, cells(&trace.rules)));
    let [from_threshold, from_gap] = found.within_two.map(percent);
    format!(
        "Gillen et al., section 5: how often a threshold is adjusted, and to what. \
         The hosts are invented, and run for 30 days.\n\n{}\n\n\
         Over {} such months, {from_threshold} of hosts needed at most two adjustments \
         from the threshold, and {from_gap} from the gap.",
        table(
            &["", "from=threshold", "from=gap"],
            &hosts.chain(traces).collect::<Vec<_>>()
        ),
        gillen::MONTHS
    )
}

fn lazy_text(found: &[Adaptation]) -> String {
    let rows = found.iter().map(|detector| {
        vec![
            ("detector", detector.spec.to_string()),
            ("rising, beats", detector.to_rough[0].to_string()),
            ("rising, lazy", detector.to_rough[1].to_string()),
            ("falling, beats", detector.to_calm[0].to_string()),
            ("falling, lazy", detector.to_calm[1].to_string()),
        ]
    });
    format!(
        "Satzger et al., lazy monitoring: the intervals that a timeout takes to follow \
         90% of a ninefold change in jitter\n\n{}",
        titled_table(rows)
    )
}

fn impact_text(found: &impact::Findings) -> String {
    let sites = (1..).zip(&found.sites).map(|(number, site): (u32, _)| {
        row(
            number,
            [
                site.origin.title.clone(),
                rounded_ms(site.from_ms),
                rounded_ms(site.gap_sd_ms),
            ],
        )
    });
    let by_factors = found.by_factors.iter().enumerate().map(|(set, scores)| {
        let cells = scores
            .iter()
            .map(|scored| format!("{:.6}", scored.score.accuracy));
        row(format!("S*{set}"), cells)
    });
    let thresholds = impact::THRESHOLDS.map(|threshold| threshold.to_string());
    let by_system = found.by_system.iter().map(super::eval::group_cells);
    [
        format!(
            "Rossetto et al., section 7: nine stretches of {}, each in the place of the site that is \
             as steady.\nThey are started together, but were not recorded at the same time, \
             so their outages coincide only by chance.\nSite 2 crashes after a third of the time, \
             as the paper's did.",
            rounded_ms(found.duration_ms)
        ),
        table(&["site", "trace", "from", "gap sd"], &sites.collect::<Vec<_>>()),
        format!(
            "Experiment 1: accuracy by factors and threshold. The sites one by one have {:.6}.",
            found.one_by_one.accuracy
        ),
        wide_table(once("factors".to_owned()).chain(thresholds), by_factors),
        "Experiments 2 and 3: accuracy and mistakes against detection time, for S*0".into(),
        by_margin_table(&found.by_margin),
        "Experiments 4 and 5: mistakes so far, and accuracy, in each eighth of the time".into(),
        over_time_table(&found.over_time),
        "Experiment 6: asynchronous links, and eventually timely ones, which have a step".into(),
        titled_table(by_system),
    ]
    .join("\n\n")
}

fn by_margin_table(found: &[impact::AtMargin]) -> String {
    let rows = found.iter().flat_map(|at| {
        let groups = at
            .groups
            .iter()
            .map(|impact::AtThreshold { threshold, score }| {
                let figures = [score.detection_ms, score.accuracy, score.mistakes_per_hour];
                (format!("threshold {threshold}"), figures)
            });
        let alone = &at.one_by_one;
        let alone = [alone.detection_ms, alone.accuracy, alone.mistakes_per_hour];
        let judged = groups.chain([("one by one".to_owned(), alone)]);
        judged.map(|(judged, [detection_ms, accuracy, rate])| {
            vec![
                ("margin", format!("{}ms", at.margin_ms)),
                ("judged", judged),
                ("detection", rounded_ms(detection_ms)),
                ("accuracy", format!("{accuracy:.6}")),
                ("per hour", format!("{rate:.2}")),
            ]
        })
    });
    titled_table(rows)
}

fn over_time_table(found: &[impact::OverTime]) -> String {
    let rows = found.iter().flat_map(|result| {
        let mistakes = result.mistakes.iter().map(usize::to_string);
        let accuracy = result.accuracy.iter().map(|share| format!("{share:.5}"));
        [
            row(format!("{}: mistakes", result.threshold), mistakes),
            row(format!("{}: accuracy", result.threshold), accuracy),
        ]
    });
    let parts = (1..=impact::PARTS).map(|part| part.to_string());
    wide_table(once("threshold".to_owned()).chain(parts), rows)
}
