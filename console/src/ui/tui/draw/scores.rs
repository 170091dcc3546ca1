//! The scoreboard: how each detector has done, and who noticed each injected fault.

use qualm_common::model::view::{DetectorScore, FaultScore, Reaction};
use ratatui::layout::Rect;
use unicode_width::UnicodeWidthStr;

use super::grid::{Column, Grid};
use super::painter::{Cut, Painter};
use super::text::{Text, clock_at, dim, flow, plain, pointer, strong, text};
use super::theme::Tone;
use crate::ui::format::{count, detector_name, exact_percent, millis, mistake_ms};
use crate::ui::tui::state::{App, Clickable};

pub fn view(out: &mut Painter, app: &App, mut area: Rect) {
    let wanted = app.review.scores.len() + 2 + out.frame_lines();
    let board = area.cut_top(wanted.min(usize::from(area.height.saturating_sub(5))));
    scoreboard(out, app, board);
    let faults = app.shown_faults();
    let picks = app.picks();
    let cursor = app.position_among(&picks);
    if let Some(fault) = faults.get(cursor) {
        let side = if out.roomy {
            area.cut_right(area.width / 2)
        } else {
            area.cut_bottom(area.height.saturating_sub(2).min(4))
        };
        reactions(out, fault, side);
    }
    let title = strong("Injected faults").and(Tone::Dim, format_args!(" {}", faults.len()));
    let inner = out.panel(area, title);
    if faults.is_empty() {
        out.placeholder(
            inner,
            "None yet. Crash a node with c, and see which detector notices first.",
        );
    }
    let window = out.window(faults.len(), Some(cursor), inner.height);
    for (index, row) in window.zip(inner.rows()) {
        let margin = pointer(index == cursor).and(Tone::Accent, ' ');
        out.write(row, &margin.then(fault_line(app, faults[index])));
        out.clickable(row, &Clickable::EntryId(picks[index].clone()));
    }
}

fn scoreboard(out: &mut Painter, app: &App, area: Rect) {
    let title = strong("Scoreboard").and(Tone::Dim, " over all nodes");
    let mut inner = out.panel(area, title);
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
    grid.head(out, &mut inner);
    let verdict = (Tone::Strong, "verdict", &app.review.verdict);
    let detectors = scores.iter().enumerate();
    let detectors = detectors.map(|(i, score)| (Tone::Series(i), &*score.spec, score));
    for ((tone, spec, score), row) in [verdict].into_iter().chain(detectors).zip(inner.rows()) {
        let figures = score_cells(score);
        grid.row_with(out, row, |column, width| match column {
            0 if spec.width() > width => text(tone, detector_name(spec)),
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
        plain(millis(mistake_ms(score))),
        plain(exact_percent(score.accuracy)),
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
        text(Tone::Injected, fault.fault.kind).and(Tone::Dim, format_args!(" ({})", fault.reach)),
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

fn reactions(out: &mut Painter, fault: &FaultScore, area: Rect) {
    let title = strong(format_args!("{} of {}", fault.fault.kind, fault.node));
    let mut inner = out.panel(area, title.and(Tone::Dim, " noticed / recovered after"));
    let groups = fault
        .groups
        .iter()
        .map(|r| (Tone::Strong, format!("group {}", r.by), r));
    let detectors = fault.detectors.iter().enumerate();
    let detectors = detectors.map(|(i, r)| (Tone::Series(i), detector_name(&r.by).to_owned(), r));
    let all = groups.chain(detectors);
    if all.clone().count() > inner.height.into() {
        let entry = |(tone, name, reaction): (Tone, String, &Reaction)| {
            let recovered = reaction.recovered_ms.map(|ms| format!("/{}", millis(ms)));
            let name = text(tone, name + " ").then(noticed(fault, reaction));
            name.and(Tone::Dim, recovered.unwrap_or_default())
        };
        return out.lines(inner, &flow(all.map(entry), inner.width));
    }
    let time = Column::figure("", 8, 0);
    let grid = Grid::fit(
        inner.width,
        &[Column::words("", 12, 0).growing(8), time, time],
    );
    for (tone, name, reaction) in all {
        let recovered = plain(millis(reaction.recovered_ms));
        grid.row(
            out,
            inner.cut_top(1),
            &[text(tone, name), noticed(fault, reaction), recovered],
        );
    }
}
