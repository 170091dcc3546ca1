//! Every detector on a row of its own: its level, when it suspected, and how soon or how wrongly.

use std::ops::Range;

use qualm_common::model::view::{Curve, FaultMark};
use ratatui::layout::Rect;

use super::painter::{Cut, Painter};
use super::plot::cell;
use super::text::{Text, dim, plain, strong, text, warn};
use super::theme::Tone;
use super::visible::VisibleCurves;
use crate::ui::format::{detector_name, millis, ratio};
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
    visible.curves().detectors.len() + 1
}

fn overlap(a: &Range<f64>, b: &Range<f64>) -> bool {
    a.start < b.end && b.start < a.end
}

/// Gives the times in which a detector suspected. One that goes on has no end.
fn suspicions(visible: &VisibleCurves, curve: &Curve) -> Vec<Range<f64>> {
    let curves = visible.curves();
    let value = |values: &[f32], point: usize| f64::from(values.get(point).copied().unwrap_or(0.0));
    let points = Vec::from_iter(visible.between(visible.start_ms, visible.end_ms));
    let suspects = |point: &usize| value(&curve.suspicion, *point) >= 1.0;
    let runs = points.chunk_by(|a, b| suspects(a) == suspects(b));
    let span = |run: &[usize]| {
        let (first, last) = (run[0], run[run.len() - 1]);
        // It began when the silence passed its timeout, which is some way into the step.
        let overdue = value(&curves.gaps_ms, first) - value(&curve.timeout_ms, first);
        let began = visible.time_of(first) - overdue.max(0.0).min(curves.step_ms);
        let goes_on = points.last() == Some(&last);
        began..if goes_on {
            f64::INFINITY
        } else {
            visible.time_of(last)
        }
    };
    runs.filter(|run| suspects(&run[0])).map(span).collect()
}

struct Lane<'a> {
    curve: &'a Curve,
    suspicions: Vec<Range<f64>>,
    noticed_ms: Option<f64>,
    false_alarms: usize,
}

/// What the detectors raced to notice.
#[derive(Clone)]
enum Race<'a> {
    Fault(&'a FaultMark),
    /// With no fault injected, the verdict's latest suspicion is taken for the truth.
    Silence(Range<f64>),
}

fn lanes<'a>(visible: &VisibleCurves<'a>) -> (Vec<Lane<'a>>, Option<Race<'a>>) {
    let curves = visible.curves();
    let all = Vec::from_iter(
        curves
            .detectors
            .iter()
            .map(|it| (it, suspicions(visible, it))),
    );
    let time_of =
        |it: &FaultMark| it.began_ms..it.ended_ms.map_or(f64::INFINITY, |at| at + curves.step_ms);
    let (silencing, harmless): (Vec<_>, Vec<_>) =
        visible.marks().partition(|it| it.kind.silences());
    let verdicts = all.first().map_or(&[][..], |it| &it.1).iter();
    let silences = verdicts.filter(|it| !harmless.iter().any(|mark| overlap(it, &time_of(mark))));
    let silences = Vec::from_iter(silences.cloned());
    let latest = silencing
        .iter()
        .max_by(|a, b| a.began_ms.total_cmp(&b.began_ms));
    let race = latest
        .map(|it| Race::Fault(it))
        .or(silences.last().cloned().map(Race::Silence));
    let truths = Vec::from_iter(silencing.iter().map(|it| time_of(it)).chain(silences));
    let lane = |(index, (curve, suspicions)): (usize, (&'a Curve, Vec<Range<f64>>))| {
        let during = |time: &Range<f64>| suspicions.iter().find(|it| overlap(it, time));
        let noticed_ms = match &race {
            Some(Race::Fault(mark)) => match mark.noticed_ms.get(index) {
                Some(&exact) => exact.filter(|after| mark.began_ms + after <= visible.end_ms),
                // An older monitor does not say, so its curves must.
                None => during(&time_of(mark)).map(|it| (it.start - mark.began_ms).max(0.0)),
            },
            Some(Race::Silence(time)) => during(time).and_then(|it| {
                let point = visible.between(it.start, it.start + 1.0).start;
                curve.timeout_ms.get(point).copied().map(f64::from)
            }),
            None => None,
        };
        let is_false =
            |it: &&Range<f64>| it.end.is_finite() && !truths.iter().any(|truth| overlap(it, truth));
        Lane {
            curve,
            noticed_ms,
            false_alarms: suspicions.iter().filter(is_false).count(),
            suspicions,
        }
    };
    (all.into_iter().enumerate().map(lane).collect(), race)
}

fn noticed(lane: &Lane, race: Option<&Race>, first_ms: f64, now_ms: f64) -> Text {
    let has_ended = match race {
        None => return dim('-'),
        Some(Race::Fault(mark)) => mark.ended_ms.is_some_and(|at| at <= now_ms),
        Some(Race::Silence(time)) => time.end.is_finite(),
    };
    match lane.noticed_ms {
        Some(ms) if ms <= first_ms => {
            text(Tone::Good, "first ").then(strong(format_args!("+{}", millis(ms))))
        }
        Some(ms) => plain(format_args!("+{}", millis(ms))),
        None if has_ended => text(Tone::Bad, "missed"),
        None => dim("not yet"),
    }
}

fn write_figures(out: &mut Painter, mut margin: Rect, figures: [Text; 3]) {
    for (width, figure) in FIGURES.into_iter().zip(&figures) {
        out.write_right(&mut margin.cut_left(width), figure);
    }
}

fn draw_levels(out: &mut Painter, visible: &VisibleCurves, lane: &Lane, field: Rect, tone: Tone) {
    let width_ms = (visible.end_ms - visible.start_ms) / f64::from(field.width);
    for (column, x) in (field.left()..field.right()).enumerate() {
        let from = visible.start_ms + column as f64 * width_ms;
        let time = from..from + width_ms;
        let levels = lane
            .curve
            .suspicion
            .get(visible.between(time.start, time.end));
        let level = levels.and_then(|it| it.iter().copied().reduce(f32::max));
        if lane.suspicions.iter().any(|it| overlap(it, &time)) {
            out.glyph(x, field.y, SUSPECTS, Tone::Bad);
        } else if let Some(level) = level {
            let height = (level * LEVELS.len() as f32) as usize;
            out.glyph(x, field.y, LEVELS[height.min(LEVELS.len() - 1)], tone);
        }
    }
}

pub fn draw(out: &mut Painter, visible: &VisibleCurves, mut area: Rect) {
    let (charts, (left, right)) = (&visible.app.charts, margins(area.width));
    let (lanes, race) = lanes(visible);
    let first_ms = lanes
        .iter()
        .filter_map(|it| it.noticed_ms)
        .fold(f64::INFINITY, f64::min);
    let mut head = area.cut_top(1);
    let first_title = match (&race, charts.cursor) {
        (_, Some(_)) => "LEVEL".to_owned(),
        (Some(Race::Fault(mark)), _) => format!(
            "AFTER {}",
            mark.kind.name().to_uppercase().replace("PARTITION", "CUT")
        ),
        (Some(Race::Silence(_)), _) => "OF SILENCE".to_owned(),
        (None, _) => "NOTICED".to_owned(),
    };
    write_figures(
        out,
        head.cut_right(right),
        [dim(first_title), dim("FALSE"), dim("TIMEOUT")],
    );
    out.write(head.cut_left(left), &dim("DETECTOR"));
    let about = match (
        lanes.len().saturating_sub(area.height.into()),
        charts.cursor,
    ) {
        (left_out @ 1.., _) => format!("{SUSPECTS} suspects; {left_out} more need a taller window"),
        (_, Some(share)) => {
            let ago = millis((1.0 - share) * (visible.end_ms - visible.start_ms));
            let gap = millis(visible.reading(&visible.curves().gaps_ms));
            format!("{ago} ago, the real gap was {gap}")
        }
        _ => format!("{SUSPECTS} suspects; the first row gives the verdict"),
    };
    out.write(head, &dim(about));
    for ((index, lane), mut row) in lanes.iter().enumerate().zip(area.rows()) {
        let is_charted = charts.shown.contains(&index);
        let tone = if is_charted {
            Tone::Series(index)
        } else {
            Tone::Dim
        };
        let name = row.cut_left(left);
        let label = text(tone, if is_charted { '•' } else { ' ' });
        let label = label.and(
            if is_charted { tone } else { Tone::Plain },
            detector_name(&lane.curve.spec),
        );
        out.write(name, &label);
        out.clickable(name, &Clickable::Detector(index));
        let first = match charts.cursor {
            Some(_) => visible
                .reading(&lane.curve.suspicion)
                .map_or(dim('-'), |it| plain(ratio(it))),
            None => noticed(lane, race.as_ref(), first_ms, visible.end_ms),
        };
        let false_alarms = match lane.false_alarms {
            0 => dim('-'),
            count => warn(count),
        };
        let timeout = plain(millis(visible.reading(&lane.curve.timeout_ms)));
        write_figures(out, row.cut_right(right), [first, false_alarms, timeout]);
        if row.is_empty() {
            continue;
        }
        draw_levels(out, visible, lane, row, tone);
        out.clickable(row, &Clickable::Plot);
        if let Some(share) = charts.cursor {
            out.invert(Rect::new(row.x + cell(share, row.width, 2.0), row.y, 1, 1));
        }
    }
}
