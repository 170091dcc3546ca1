//! The scoreboard: how each detector has done, and who noticed each injected fault.

use qualm_common::model::view::{DetectorScore, FaultScore, Reaction};
use ratatui::layout::Rect;
use unicode_width::UnicodeWidthStr;

use super::grid::{Column, Grid};
use super::pen::{Cut, Pen};
use super::text::{Text, accuracy, clock_at, count, dim, flow, millis, plain, short, text};
use super::theme::Tone;
use crate::ui::tui::state::{App, Hit, Pick};

pub fn view(pen: &mut Pen, app: &App, mut area: Rect) {
    let wanted = app.review.scores.len() + 2 + pen.frame_lines();
    let board = area.cut_top(wanted.min(usize::from(area.height.saturating_sub(5))));
    scoreboard(pen, app, board);
    let faults = app.shown_faults();
    let picks: Vec<Pick> = faults.iter().map(|fault| Pick::of_fault(fault)).collect();
    let cursor = app.position_among(&picks);
    if let Some(fault) = faults.get(cursor) {
        let side = if pen.roomy {
            area.cut_right(area.width / 2)
        } else {
            area.cut_bottom(area.height.saturating_sub(2).min(4))
        };
        reactions(pen, fault, side);
    }
    let title =
        text(Tone::Strong, "Injected faults").and(Tone::Dim, format_args!(" {}", faults.len()));
    let inner = pen.panel(area, title);
    if faults.is_empty() {
        pen.remark(
            inner,
            "None yet. Crash a node with c, and see which detector notices first.",
        );
    }
    let window = pen.window(faults.len(), Some(cursor), inner.height);
    for (index, row) in window.zip(inner.rows()) {
        let pointer = text(Tone::Accent, if index == cursor { "▶ " } else { "  " });
        pen.write(row, &pointer.then(fault_line(app, faults[index])));
        pen.clickable(row, &Hit::Pick(picks[index].clone()));
    }
}

fn scoreboard(pen: &mut Pen, app: &App, area: Rect) {
    let title = text(Tone::Strong, "Scoreboard").and(Tone::Dim, " over all nodes");
    let mut inner = pen.panel(area, title);
    let scores = &app.review.scores;
    let longest = scores.iter().map(|score| score.spec.width()).max();
    let figures = [
        ("MISTAKES", 0),
        ("INJECTED", 4),
        ("LASTING", 2),
        ("ACCURACY", 0),
        ("TIMEOUT", 0),
        ("FOUND", 1),
        ("MISSED", 1),
        ("NOTICED", 1),
        ("RECOVERED", 3),
    ];
    let mut columns = vec![Column::words("DETECTOR", 10, 0).growing(longest.unwrap_or(0))];
    columns.extend(figures.map(|(title, rank)| Column::figure(title, 5, rank).growing(4)));
    let grid = Grid::fit(inner.width, &columns);
    grid.head(pen, &mut inner);
    let verdict = (Tone::Strong, "verdict", &app.review.verdict);
    let detectors = scores.iter().enumerate();
    let detectors = detectors.map(|(i, score)| (Tone::Series(i), &*score.spec, score));
    for ((tone, spec, score), row) in [verdict].into_iter().chain(detectors).zip(inner.rows()) {
        let figures = score_cells(score);
        grid.row_with(pen, row, |column, width| match column {
            0 if spec.width() > width => text(tone, short(spec)),
            0 => text(tone, spec),
            _ => figures[column - 1].clone(),
        });
    }
}

fn score_cells(score: &DetectorScore) -> [Text; 9] {
    let flagged = |n: u64| text(if n > 0 { Tone::Warn } else { Tone::Plain }, count(n));
    [
        flagged(score.mistakes),
        plain(count(score.injected_mistakes)),
        plain(millis((score.mistakes > 0).then_some(score.mistake_ms))),
        plain(accuracy(score.accuracy)),
        plain(millis(score.detection_ms)),
        plain(count(score.detected)),
        flagged(score.missed),
        plain(millis(score.noticed_ms)),
        plain(millis(score.recovered_ms)),
    ]
}

fn fault_line(app: &App, fault: &FaultScore) -> Text {
    let lasted = fault.ended_ms.map(|ended| millis(ended - fault.began_ms));
    let parts = [
        dim(clock_at(app, fault.began_ms)),
        plain(&fault.node),
        text(Tone::Injected, fault.fault.kind),
        dim(lasted.map_or("going on".to_owned(), |time| format!("for {time}"))),
        dim(" verdict: ").then(noticed(fault, &fault.verdict)),
    ];
    Text::joined(parts, " ")
}

fn noticed(fault: &FaultScore, reaction: &Reaction) -> Text {
    match reaction.noticed_ms {
        Some(ms) => plain(millis(ms)),
        // A node that is only slow or lossy should not be suspected at all.
        None if !fault.fault.kind.silences() => dim("calm"),
        None if fault.ended_ms.is_some() => text(Tone::Bad, "missed"),
        None => dim("not yet"),
    }
}

fn reactions(pen: &mut Pen, fault: &FaultScore, area: Rect) {
    let title = text(
        Tone::Strong,
        format_args!("{} of {}", fault.fault.kind, fault.node),
    );
    let mut inner = pen.panel(area, title.and(Tone::Dim, " noticed / recovered after"));
    let groups = fault
        .groups
        .iter()
        .map(|r| (Tone::Strong, format!("group {}", r.by), r));
    let detectors = fault.detectors.iter().enumerate();
    let detectors = detectors.map(|(i, r)| (Tone::Series(i), short(&r.by).to_owned(), r));
    let all = groups.chain(detectors);
    if all.clone().count() > inner.height.into() {
        let entry = |(tone, name, reaction): (Tone, String, &Reaction)| {
            let recovered = reaction.recovered_ms.map(|ms| format!("/{}", millis(ms)));
            let name = text(tone, name + " ").then(noticed(fault, reaction));
            name.and(Tone::Dim, recovered.unwrap_or_default())
        };
        return pen.lines(inner, &flow(all.map(entry), inner.width));
    }
    let time = Column::figure("", 8, 0);
    let grid = Grid::fit(
        inner.width,
        &[Column::words("", 12, 0).growing(8), time, time],
    );
    for (tone, name, reaction) in all {
        let recovered = plain(millis(reaction.recovered_ms));
        grid.row(
            pen,
            inner.cut_top(1),
            &[text(tone, name), noticed(fault, reaction), recovered],
        );
    }
}
