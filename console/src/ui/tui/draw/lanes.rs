//! The verdict and every detector on a row of its own, beside how soon or how wrongly each acted.

use std::ops::Range;

use qualm_common::model::view::DownMark;
use ratatui::layout::Rect;

use super::painter::{Cut, Painter};
use super::plot::cell;
use super::race::{Detection, LaneResult, Race, overlap};
use super::text::{Text, dim, plain, strong, text, warn};
use super::theme::Tone;
use super::visible::VisibleCurves;
use crate::ui::format::{detector_name, finding_in_words, millis, ratio};
use crate::ui::tui::state::Clickable;

/// They stop at half a cell, so that a suspicion stands out with no colour.
const LEVELS: [char; 4] = ['▁', '▂', '▃', '▄'];
const SUSPECTS: char = '█';
const NAME_WIDTH: u16 = 11;
/// The widths of the columns for the time to notice, the false alarms and the timeout.
const FIGURES: [u16; 3] = [14, 6, 8];
const WITH_TIMEOUT_FROM: u16 = 100;

/// The columns to the left and right of the time axis.
pub fn margins(width: u16) -> (u16, u16) {
    let shown = if width >= WITH_TIMEOUT_FROM { 3 } else { 2 };
    (NAME_WIDTH, FIGURES[..shown].iter().sum())
}

pub fn lines(visible: &VisibleCurves) -> usize {
    visible.curves().detectors.len() + 2
}

fn noticed(result: &LaneResult, first_ms: f64) -> Text {
    match result.detection {
        // The verdict and the detector behind it act at one moment, give or take rounding.
        Detection::After { ms } if ms <= first_ms + 0.01 => {
            text(Tone::Good, "first ").then(strong(format_args!("+{}", millis(ms))))
        }
        Detection::After { ms } => plain(format_args!("+{}", millis(ms))),
        Detection::Missed => text(Tone::Bad, "missed"),
        Detection::NotYet => dim("not yet"),
        Detection::NotInRace => dim('-'),
    }
}

fn false_alarms(result: &LaneResult) -> Text {
    match result.false_alarms {
        0 => dim('-'),
        count => warn(count),
    }
}

/// Takes the figures' room off the right of `row`.
fn write_figures(out: &mut Painter, row: &mut Rect, right: u16, figures: [Text; 3]) {
    let mut margin = row.cut_right(right);
    for (width, figure) in FIGURES.into_iter().zip(&figures) {
        out.write_right(&mut margin.cut_left(width), figure);
    }
}

/// Each column of `field`, with the time that it stands for.
fn columns(visible: &VisibleCurves, field: Rect) -> impl Iterator<Item = (u16, Range<f64>)> {
    let width_ms = (visible.end_ms - visible.start_ms) / f64::from(field.width);
    (field.left()..field.right()).map(move |x| {
        let from = visible.start_ms + f64::from(x - field.left()) * width_ms;
        (x, from..from + width_ms)
    })
}

/// Draws the alarms, and between them the level from 0 to 1 that `level` gives for some points.
fn draw_lane(
    out: &mut Painter,
    visible: &VisibleCurves,
    field: Rect,
    (result, tone): (&LaneResult, Tone),
    level: impl Fn(Range<usize>) -> Option<f32>,
) {
    if field.is_empty() {
        return;
    }
    for (x, time) in columns(visible, field) {
        if result.alarms.iter().any(|alarm| overlap(alarm, &time)) {
            out.glyph(x, field.y, SUSPECTS, Tone::Bad);
        } else if let Some(level) = level(visible.between(time.start, time.end)) {
            let height = (level * LEVELS.len() as f32) as usize;
            out.glyph(x, field.y, LEVELS[height.min(LEVELS.len() - 1)], tone);
        }
    }
    out.clickable(field, &Clickable::Plot);
    if let Some(share) = visible.app.charts.cursor {
        let x = field.x + cell(share, field.width, 2.0);
        out.invert(Rect::new(x, field.y, 1, 1));
    }
}

/// Writes why the latest `down` was given, on its block or in the widest free space beside it.
fn write_evidence(out: &mut Painter, visible: &VisibleCurves, downs: &[DownMark], field: Rect) {
    let Some((latest, earlier)) = downs.split_last() else {
        return;
    };
    let columns_before = |t_ms: f64| {
        let all = columns(visible, field);
        all.filter(|(_, time)| time.end <= t_ms).count()
    };
    let columns_through = |t_ms: f64| {
        let all = columns(visible, field);
        all.filter(|(_, time)| time.start < t_ms).count()
    };
    let words = match finding_in_words(&latest.finding) {
        Some(words) => words,
        None if latest.heard_ms < latest.began_ms => {
            format!(
                "down after {} of silence",
                millis(latest.began_ms - latest.heard_ms)
            )
        }
        // A hub's history does not say when the node was last heard.
        None => "silent".to_owned(),
    };
    let label = text(Tone::Bad, format_args!(" {words} "));
    let mut after = field;
    let mut block = after.cut_left(columns_through(latest.ended_ms));
    let mut before = block.cut_left(columns_before(latest.began_ms));
    let last_end = earlier.iter().map(|down| down.ended_ms).reduce(f64::max);
    before.cut_left(last_end.map_or(0, columns_through));
    if before.width >= block.width.max(after.width) {
        out.write_right(&mut before, &label);
    } else if after.width >= block.width {
        out.write_left(&mut after, &label);
    } else {
        let place = out.write_left(&mut block, &label);
        out.invert(place);
    }
}

/// The verdict has the help of probes, the lifeline and checks, so it is no detector's lane.
fn draw_verdict(
    out: &mut Painter,
    visible: &VisibleCurves,
    race: &Race,
    downs: &[DownMark],
    mut row: Rect,
) {
    let (left, right) = margins(row.width);
    out.write(row.cut_left(left), &strong(" verdict"));
    let first = match visible.app.charts.cursor {
        Some(_) => dim('-'),
        None => noticed(&race.verdict, race.first_ms()),
    };
    let own = visible.curves().detectors.first();
    let timeout = own.and_then(|curve| visible.reading(&curve.timeout_ms));
    let figures = [first, false_alarms(&race.verdict), plain(millis(timeout))];
    write_figures(out, &mut row, right, figures);
    let level = |points: Range<usize>| (!points.is_empty()).then_some(0.0);
    draw_lane(out, visible, row, (&race.verdict, Tone::Dim), level);
    write_evidence(out, visible, downs, row);
}

fn draw_detector(
    out: &mut Painter,
    visible: &VisibleCurves,
    race: &Race,
    index: usize,
    mut row: Rect,
) {
    let (charts, (left, right)) = (&visible.app.charts, margins(row.width));
    let (curve, result) = (&visible.curves().detectors[index], &race.detectors[index]);
    let (tone, dot, name_tone) = if charts.shown.contains(&index) {
        (Tone::Series(index), '•', Tone::Series(index))
    } else {
        (Tone::Dim, ' ', Tone::Plain)
    };
    let name = row.cut_left(left);
    let label = text(tone, dot).and(name_tone, detector_name(&curve.spec));
    out.write(name, &label);
    out.clickable(name, &Clickable::Detector(index));
    let first = match charts.cursor {
        Some(_) => visible
            .reading(&curve.suspicion)
            .map_or(dim('-'), |level| plain(ratio(level))),
        None => noticed(result, race.first_ms()),
    };
    let timeout = plain(millis(visible.reading(&curve.timeout_ms)));
    let figures = [first, false_alarms(result), timeout];
    write_figures(out, &mut row, right, figures);
    let level = |points| {
        let levels: &[f32] = curve.suspicion.get(points)?;
        levels.iter().copied().reduce(f32::max)
    };
    draw_lane(out, visible, row, (result, tone), level);
}

pub fn draw(out: &mut Painter, visible: &VisibleCurves, mut area: Rect) {
    let (cursor, (left, right)) = (visible.app.charts.cursor, margins(area.width));
    let downs = visible.downs();
    let race = Race::of(visible, &downs);
    let mut head = area.cut_top(1);
    draw_verdict(out, visible, &race, &downs, area.cut_top(1));
    // Where room is short the verdict stands for the first detector, whose level is charted above.
    let is_short = race.detectors.len() > area.height.into();
    let detectors = usize::from(is_short)..race.detectors.len();

    let title = cursor.map_or(race.title.as_str(), |_| "LEVEL");
    let titles = [title, "FALSE", "TIMEOUT"].map(dim);
    write_figures(out, &mut head, right, titles);
    out.write(head.cut_left(left), &dim("DETECTOR"));
    let about = match (detectors.len().saturating_sub(area.height.into()), cursor) {
        (left_out @ 1.., _) => format!("{SUSPECTS} suspects; {left_out} more need a taller window"),
        (_, Some(share)) => {
            let ago = millis((1.0 - share) * (visible.end_ms - visible.start_ms));
            let gap = millis(visible.reading(&visible.curves().gaps_ms));
            format!("{ago} ago, the real gap was {gap}")
        }
        _ => format!("{SUSPECTS} suspects, or on the verdict's row is down"),
    };
    out.write(head, &dim(about));
    for (index, row) in detectors.zip(area.rows()) {
        draw_detector(out, visible, &race, index, row);
    }
}
