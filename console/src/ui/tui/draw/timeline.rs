//! Where a replay or a simulation stands, with its incidents marked.

use qualm_common::time::{Moment, Span};
use ratatui::layout::Rect;

use super::painter::{Cut, Painter};
use super::text::{accent, dim, wrap};
use super::theme::Tone;
use crate::base::observed::Timeline;
use crate::ui::tui::state::Clickable;

/// Takes what it needs off the bottom of `area`.
pub fn draw(out: &mut Painter, timeline: &Timeline, area: &mut Rect) {
    let mut row = area.cut_bottom(1);
    let note = timeline.note.as_deref().unwrap_or("");
    let note = wrap(Tone::Warn, note, area.width);
    out.lines(area.cut_bottom(note.len().min(2)), &note);

    let motion = match timeline {
        _ if timeline.now >= timeline.end => "ended",
        _ if timeline.paused => "paused",
        _ => "playing",
    };
    let speed = format!("{}x", timeline.speed);
    out.write_left(&mut row, &accent(format_args!("{motion:<7} {speed:>5} ")));
    let length = timeline.end.since(timeline.start);
    let done = elapsed(timeline.now.since(timeline.start));
    out.write_right(
        &mut row,
        &dim(format_args!(" {done} / {}", elapsed(length))),
    );
    if row.is_empty() {
        return;
    }
    let column = |at: Moment| {
        let share = at.since(timeline.start).as_secs_f64() / length.as_secs_f64();
        row.x + (share.min(1.0) * f64::from(row.width - 1)).round() as u16
    };
    let now = column(timeline.now);
    (row.x..now).for_each(|x| out.glyph(x, row.y, '━', Tone::Accent));
    (now..row.right()).for_each(|x| out.glyph(x, row.y, '─', Tone::Dim));
    for &incident in timeline.incidents.iter() {
        out.glyph(column(incident), row.y, '!', Tone::Warn);
    }
    out.glyph(now, row.y, '●', Tone::Strong);
    out.clickable(row, &Clickable::Timeline);
}

fn elapsed(span: Span) -> String {
    let seconds = span.as_micros() / 1_000_000;
    match (seconds / 3_600, seconds / 60 % 60, seconds % 60) {
        (0, minutes, seconds) => format!("{minutes}:{seconds:02}"),
        (hours, minutes, seconds) => format!("{hours}:{minutes:02}:{seconds:02}"),
    }
}
