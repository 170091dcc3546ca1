//! A run's result, for people.

use qualm_common::model::event::{EventKind, State};
use qualm_common::model::view::{DetectorScore, FaultScore, GroupStatus, NodeStatus, Reaction};
use qualm_common::text::{printable, rounded_ms};
use qualm_common::time::Span;

use super::Report;
use crate::ui::table::table;

/// The rest are in `--json`.
const MAX_ROWS: usize = 20;

pub fn summary(title: &str, report: &Report) -> String {
    let heading = format!(
        "{}: {} simulated with seed {}; {}",
        printable(title),
        Span::from_millis_f64(report.status.t_ms.round()),
        report.seed,
        census(&report.status.nodes)
    );
    let sections = [
        heading,
        scores(report),
        faults(&report.faults),
        nodes(&report.status.nodes),
        groups(&report.status.groups),
        laziness(report),
        verdict(report),
    ];
    let written: Vec<_> = sections.into_iter().filter(|s| !s.is_empty()).collect();
    written.join("\n\n")
}

fn census(nodes: &[NodeStatus]) -> String {
    let counts = State::ALL.into_iter().filter_map(|state| {
        let count = nodes.iter().filter(|node| node.state == state).count();
        (count > 0).then(|| format!("{count} {state}"))
    });
    counts.collect::<Vec<_>>().join(", ")
}

fn short_table(header: &[&str], rows: impl Iterator<Item = Vec<String>>) -> String {
    let rows: Vec<_> = rows.collect();
    match rows.len() {
        0 => String::new(),
        1..=MAX_ROWS => table(header, &rows),
        all => {
            let shown = table(header, &rows[..MAX_ROWS]);
            format!("{shown}\nand {} more: see --json", all - MAX_ROWS)
        }
    }
}

fn time(millis: Option<f64>) -> String {
    millis.map_or("-".to_owned(), rounded_ms)
}

fn scores(report: &Report) -> String {
    let row = |name: &str, score: &DetectorScore| {
        vec![
            name.to_owned(),
            score.mistakes.to_string(),
            time((score.mistakes > 0).then_some(score.mistake_ms)),
            format!("{:.6}", score.accuracy),
            rounded_ms(score.detection_ms),
            score.detected.to_string(),
            score.missed.to_string(),
            time(score.noticed_ms),
            time(score.recovered_ms),
        ]
    };
    let header = [
        "detector",
        "mistakes",
        "lasting",
        "accuracy",
        "timeout",
        "detected",
        "missed",
        "noticed",
        "recovered",
    ];
    let detectors = report.scores.iter().map(|score| row(&score.spec, score));
    let verdict = row("verdict", &report.verdict);
    short_table(&header, [verdict].into_iter().chain(detectors))
}

fn faults(cards: &[FaultScore]) -> String {
    let group = |reaction: &Reaction| match (reaction.noticed_ms, reaction.recovered_ms) {
        (None, _) => format!("{} not noticed", reaction.by),
        (noticed, None) => format!("{} {}", reaction.by, time(noticed)),
        (noticed, back) => format!("{} {}, back {}", reaction.by, time(noticed), time(back)),
    };
    let row = |card: &FaultScore| {
        let unaware = card.detectors.iter().filter(|d| d.noticed_ms.is_none());
        // Not to suspect a node that is only slow or lossy is no miss.
        let missed = unaware.filter(|_| card.fault.kind.silences());
        let missed: Vec<_> = missed.filter_map(|d| d.by.split(':').next()).collect();
        vec![
            card.node.to_string(),
            card.fault.kind.to_string(),
            Span::from_millis_f64(card.began_ms.round()).to_string(),
            time(card.ended_ms.map(|ended| ended - card.began_ms)),
            time(card.verdict.noticed_ms),
            time(card.verdict.recovered_ms),
            if missed.len() > 1 && missed.len() == card.detectors.len() {
                "all".to_owned()
            } else {
                missed.join(" ")
            },
            card.groups.iter().map(group).collect::<Vec<_>>().join("; "),
        ]
    };
    let header = [
        "node",
        "fault",
        "at",
        "for",
        "noticed",
        "recovered",
        "missed by",
        "groups",
    ];
    short_table(&header, cards.iter().map(row))
}

/// Those in trouble first, then those with the most mistakes.
fn nodes(nodes: &[NodeStatus]) -> String {
    let mut nodes: Vec<_> = nodes.iter().collect();
    nodes.sort_by_key(|node| (node.state == State::Up, u64::MAX - node.mistakes));
    let row = |node: &NodeStatus| {
        vec![
            node.name.to_string(),
            node.state.to_string(),
            node.beats.to_string(),
            node.lost.to_string(),
            node.mistakes.to_string(),
            rounded_ms(node.timeout_ms),
            rounded_ms(node.sched_ms.max),
        ]
    };
    let header = [
        "node",
        "state",
        "beats",
        "lost",
        "mistakes",
        "timeout",
        "latest wake",
    ];
    short_table(&header, nodes.into_iter().map(row))
}

fn groups(groups: &[GroupStatus]) -> String {
    let row = |group: &GroupStatus| {
        let subsets = group.levels.iter().zip(&group.thresholds);
        let levels: Vec<_> = subsets.map(|(l, t)| format!("{l}/{t}")).collect();
        let sets = match group.trusted_sets {
            Some(count) if count < 1e15 => count.to_string(),
            Some(count) => format!("{count:.2e}"),
            None => "-".to_owned(),
        };
        vec![
            group.name.to_string(),
            EventKind::of_trust(group.trusted).name().to_owned(),
            levels.join(" "),
            group.margin.to_string(),
            sets,
            group.qos.mistakes.to_string(),
            format!("{:.6}", group.qos.accuracy),
            time(group.qos.detection_ms),
        ]
    };
    let header = [
        "group",
        "result",
        "level/threshold",
        "margin",
        "trusted sets",
        "mistakes",
        "accuracy",
        "detection",
    ];
    let mut text = short_table(&header, groups.iter().map(row));
    for group in groups {
        for warning in &group.warnings {
            text += &format!("\nwarning: group {}: {warning}", group.name);
        }
    }
    text
}

fn laziness(report: &Report) -> String {
    let row = |node: &NodeStatus| {
        let lazy = node.lazy?;
        let figures = [
            lazy.pure_beats,
            lazy.beats_saved,
            lazy.samples_gained,
            lazy.stamp_bytes,
            lazy.bytes_spent,
        ];
        let figures = figures.map(|figure| figure.to_string());
        Some([&[node.name.to_string()], &figures[..]].concat())
    };
    let header = [
        "lazy node",
        "pure beats",
        "beats saved",
        "samples gained",
        "stamp bytes",
        "bytes spent",
    ];
    short_table(&header, report.status.nodes.iter().filter_map(row))
}

fn verdict(report: &Report) -> String {
    let failed = report.failed.iter();
    let mut lines: Vec<_> = failed.map(|f| format!("FAILED {}", f.message)).collect();
    let all = report.held + report.failed.len();
    if all > 0 {
        lines.push(format!("{} of {all} expectations held", report.held));
    }
    lines.join("\n")
}
