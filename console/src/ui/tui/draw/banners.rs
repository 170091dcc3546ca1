//! The lines above the keys: active faults, warnings and the last answer.
//!
//! They come and go at the bottom, so that no row moves under the mouse.

use ratatui::layout::Rect;

use super::painter::{Cut, Painter};
use super::text::{Text, dim, plain, text, wrap};
use super::theme::Tone;
use crate::ui::format::countdown;
use crate::ui::tui::state::App;

const WARNING_LINES: usize = 4;

/// Takes what it needs off the bottom of `area`.
pub fn draw(out: &mut Painter, app: &App, area: &mut Rect) {
    let mut lines = warnings(app, area.width);
    lines.extend(faults(app, area.width));
    if let Some(notice) = &app.notice {
        let tone = if notice.failed {
            Tone::Bad
        } else {
            Tone::Accent
        };
        lines.extend(wrap(tone, &notice.text, area.width));
    }
    out.lines(area.cut_bottom(lines.len()), &lines);
}

fn warnings(app: &App, width: u16) -> Vec<Text> {
    let silent = app.status.sources.iter().filter(|source| !source.voting);
    let sources = silent.clone().flat_map(|source| {
        let what = if source.connected {
            "no votes from"
        } else {
            "link lost to"
        };
        let why = source.error.as_ref().map(|error| format!(": {error}"));
        let (name, quiet) = (&source.name, countdown(source.quiet_ms));
        let words = format!("{what} {name} for {quiet}{}", why.unwrap_or_default());
        wrap(Tone::Bad, &app.monitor_names.shorten(&words), width)
    });
    // A hub also warns of each silent link, which the lines above have already told.
    let is_untold = |warning: &&String| {
        let mut told = silent.clone().filter_map(|source| source.warning.as_ref());
        told.all(|told| told != *warning)
    };
    let own = app.status.monitor.warnings.iter().filter(is_untold);
    let own = own.flat_map(|warning| wrap(Tone::Warn, &app.monitor_names.shorten(warning), width));
    let mut lines: Vec<Text> = sources.chain(own).collect();
    if lines.len() > WARNING_LINES {
        lines.truncate(WARNING_LINES - 1);
        lines.push(dim("… `qualm status` lists every warning"));
    }
    lines
}

fn faults(app: &App, width: u16) -> Option<Text> {
    let nodes = app.status.nodes.iter();
    let active = nodes.flat_map(|node| node.faults.iter().map(move |fault| (node, fault)));
    let active: Vec<_> = active.collect();
    let mut line = match active.len() {
        0 => return None,
        1 => text(Tone::Injected, "1 fault:"),
        n => text(Tone::Injected, format_args!("{n} faults:")),
    };
    for (node, active) in active {
        if line.width() > width.into() {
            break;
        }
        let left = countdown(active.left_ms);
        line = line.then(plain(format_args!(" {} ", node.name)));
        line = line.and(Tone::Injected, active.fault.kind);
        line = line.and(Tone::Dim, format_args!(" ({}) {left} left ", active.reach));
    }
    Some(line)
}
