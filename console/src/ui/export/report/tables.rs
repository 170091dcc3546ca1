//! The report's tables.

use qualm_common::model::cause::counted;
use qualm_common::model::event::EventKind;
use qualm_common::model::id::Name;
use qualm_common::model::view::{DetectorScore, FaultScore, GroupStatus, Reaction};
use qualm_common::text::rounded_ms;
use qualm_common::time::{Moment, Span};

use super::figures::percentiles;
use super::gather::{Facts, Scorecard};
use super::html::{cut_note, details, note, table};
use crate::recording::{Case, cases};

const ROWS_SHOWN: usize = 200;
const NAMES_SHOWN: usize = 12;

fn time_or_dash(millis: Option<f64>) -> String {
    millis.map_or("–".into(), rounded_ms)
}

fn percent(share: f64) -> String {
    format!("{:.3}%", share * 100.0)
}

pub fn incidents(facts: &Facts) -> String {
    let cases = cases(&facts.findings);
    if cases.is_empty() {
        return note("No node was suspected.");
    }
    let (grave, slight): (Vec<_>, Vec<_>) = cases.into_iter().partition(|case| {
        let first = case.episode.first();
        first.down || first.node.is_none()
    });
    let counts = facts
        .causes
        .iter()
        .map(|(cause, count)| format!("{count} {cause}"));
    let counts = counts.collect::<Vec<_>>().join(", ");
    let mut html = note(&format!("By cause, counting each node: {counts}."));
    for (cases, title, open) in [
        (&grave, "Down, or the monitor itself", true),
        (&slight, "Only suspect", grave.is_empty()),
    ] {
        if !cases.is_empty() {
            let count = counted(cases.len() as u64, "incident");
            html += &details(title, &count, open, &incident_table(cases));
        }
    }
    html
}

fn incident_table(cases: &[Case]) -> String {
    let row = |Case { episode, beating }: &Case| {
        let time = episode.first().time.timestamp();
        vec![
            time.strftime("%Y-%m-%d\u{a0}%H:%M:%S%.3f").to_string(),
            episode.subject(),
            episode.outcome(),
            episode.cause().name().to_owned()
                + if episode.is_injected() {
                    " (injected)"
                } else {
                    ""
                },
            episode.explanation(*beating),
        ]
    };
    let titles = ["Time (UTC)", "Who", "What", "Cause", "Evidence"];
    let rows = table(&titles, cases.iter().take(ROWS_SHOWN).map(row));
    format!("<div class=\"incidents\">{rows}</div>")
        + &cut_note(ROWS_SHOWN, cases.len(), "incidents, the earliest")
}

pub fn groups(facts: &Facts) -> String {
    let groups = &facts.status.groups;
    if groups.is_empty() {
        return note("No groups were configured.");
    }
    let titles = [
        "Group",
        "At the end",
        "Levels / thresholds",
        "Margin#",
        "Missing",
        "Mistakes#",
        "Accuracy#",
    ];
    table(&titles, groups.iter().take(ROWS_SHOWN).map(group))
        + &cut_note(ROWS_SHOWN, groups.len(), "groups")
}

fn group(group: &GroupStatus) -> Vec<String> {
    let levels = group.levels.iter().zip(&group.thresholds);
    let levels: Vec<_> = levels
        .map(|(level, threshold)| format!("{level} / {threshold}"))
        .collect();
    let members = group.subsets.iter().flat_map(|subset| &subset.members);
    let mut missing: Vec<_> = members
        .filter(|m| !m.counted)
        .map(|m| m.name.to_string())
        .collect();
    if missing.len() > NAMES_SHOWN {
        let more = missing.split_off(NAMES_SHOWN).len();
        missing.push(format!("and {more} more"));
    }
    vec![
        group.name.to_string(),
        EventKind::of_trust(group.trusted).name().to_owned(),
        levels.join(", "),
        group.margin.to_string(),
        missing.join(", "),
        group.qos.mistakes.to_string(),
        percent(group.qos.accuracy),
    ]
}

pub fn scorecards(facts: &Facts) -> String {
    facts
        .scorecards
        .iter()
        .map(|card| scorecard(facts, card))
        .collect()
}

fn scorecard(facts: &Facts, Scorecard { from, to, review }: &Scorecard) -> String {
    let row = |name: String, score: &DetectorScore| {
        vec![
            name,
            score.mistakes.to_string(),
            score.injected_mistakes.to_string(),
            time_or_dash((score.mistakes > 0).then_some(score.mistake_ms)),
            rounded_ms(score.detection_ms),
            percent(score.accuracy),
            score.detected.to_string(),
            score.missed.to_string(),
            time_or_dash(score.noticed_ms),
        ]
    };
    let verdict = row(
        "the verdict, with confirming probes".into(),
        &review.verdict,
    );
    let each = review
        .scores
        .iter()
        .map(|score| row(score.spec.to_string(), score));
    let titles = [
        "Detector",
        "Mistakes#",
        "Under faults#",
        "Mean mistake#",
        "Mean timeout#",
        "Accuracy#",
        "Outages seen#",
        "Missed#",
        "Seen after#",
    ];
    let [from, to] = [from, to].map(|&at| facts.date_and_time(at));
    note(&format!("All nodes, from {from} to {to} UTC."))
        + &table(&titles, [verdict].into_iter().chain(each))
        + &faults(facts, &review.faults)
}

fn faults(facts: &Facts, cards: &[FaultScore]) -> String {
    let cards: Vec<_> = cards
        .iter()
        .filter(|card| facts.selection.admits(Some(&card.node)))
        .collect();
    if cards.is_empty() {
        return String::new();
    }
    let row = |card: &&FaultScore| {
        let noticed = |reaction: &Reaction| Some((reaction.noticed_ms?, reaction.by.clone()));
        let noticing = || card.detectors.iter().filter_map(noticed);
        let first = noticing().min_by(|a, b| a.0.total_cmp(&b.0));
        vec![
            facts.date_and_time(Moment::ZERO + Span::from_millis_f64(card.began_ms)),
            card.node.to_string(),
            card.fault.to_string(),
            time_or_dash(card.verdict.noticed_ms),
            time_or_dash(card.verdict.recovered_ms),
            format!("{} of {}", noticing().count(), card.detectors.len()),
            first.map_or("–".into(), |(ms, by)| format!("{by}, {}", rounded_ms(ms))),
        ]
    };
    let titles = [
        "Injected (UTC)",
        "Node",
        "Fault",
        "Down after#",
        "Up after#",
        "Noticed by#",
        "First",
    ];
    table(&titles, cards.iter().take(ROWS_SHOWN).map(row))
        + &cut_note(ROWS_SHOWN, cards.len(), "faults")
}

pub fn nodes(facts: &Facts) -> String {
    let mut shown = facts.most_troubled();
    shown.truncate(ROWS_SHOWN);
    let row = |name: &&Name| {
        let (node, status) = (&facts.nodes[*name], facts.status.node(name));
        let [_, p99, max] = percentiles(&node.histograms.sched);
        vec![
            name.to_string(),
            status
                .map_or("off the roster", |status| status.state.name())
                .to_owned(),
            node.beats.to_string(),
            node.suspicions.to_string(),
            node.downs.to_string(),
            time_or_dash(status.map(|status| status.timeout_ms)),
            time_or_dash(status.and_then(|status| status.threshold_ms)),
            p99,
            max,
        ]
    };
    let titles = [
        "Node",
        "At the end",
        "Beats#",
        "Suspicions#",
        "Down#",
        "Timeout#",
        "Adaptive threshold#",
        "Scheduling p99#",
        "Scheduling max#",
    ];
    table(&titles, shown.iter().map(row))
        + &cut_note(shown.len(), facts.nodes.len(), "nodes, the most troubled")
}
