//! The heat map: every node at once. Where cells run short, each shows the worst of several.

use qualm_common::model::event::State;
use qualm_common::model::view::NodeStatus;
use ratatui::layout::Rect;
use unicode_width::UnicodeWidthStr;

use super::painter::{Cut, Painter};
use super::text::{self, Text, accent, dim, strong, warn};
use super::theme::{Tone, event_tone, heat_tone, state_glyph};
use crate::ui::tui::state::{App, Clickable};

/// Of the history strip, the last ten seconds count as recent.
const RECENT_CELLS: usize = 5;
const WARM: char = '▲';

/// How near the node lately came to its timeout, in per cent.
fn warmth(node: &NodeStatus) -> u8 {
    let recent = node.strip.iter().rev().take(RECENT_CELLS);
    recent.copied().max().unwrap_or(0)
}

/// A console on a large fleet has figures only for its table's rows, until the map takes its place.
fn lacks_figures(node: &NodeStatus) -> bool {
    node.state == State::Up && !node.paths.is_empty() && node.figures_from.is_none()
}

fn look(app: &App, node: &NodeStatus, warmth: u8) -> (char, Tone) {
    match (node.state, heat_tone(f64::from(warmth) / 100.0)) {
        (State::Up, _) if app.nodes.marked.contains(&node.name) => ('◆', Tone::Injected),
        (State::Up, tone) if tone != Tone::Good => (WARM, Tone::Warn),
        (state, _) => (state_glyph(state), event_tone(state)),
    }
}

/// How the bands are laid out.
struct MapLayout {
    per_cell: usize,
    columns: usize,
    /// A cell's width, which is two where there is room for a space between cells.
    pitch: u16,
}

impl MapLayout {
    /// There must be a line for each band.
    fn of(bands: &[&[usize]], field: Rect) -> Self {
        let fit = |per_cell: usize, pitch: u16| Self {
            per_cell,
            columns: usize::from(field.width / pitch).max(1),
            pitch,
        };
        let lines = |fit: &Self| {
            let per_line = fit.per_cell * fit.columns;
            bands
                .iter()
                .map(|b| b.len().div_ceil(per_line))
                .sum::<usize>()
        };
        let largest = bands.iter().map(|band| band.len()).max().unwrap_or(1);
        let mut tries = [fit(1, 2)]
            .into_iter()
            .chain((1..largest).map(|n| fit(n, 1)));
        let enough = tries.find(|fit| lines(fit) <= field.height.into());
        enough.unwrap_or(fit(largest, 1))
    }
}

pub fn panel(out: &mut Painter, app: &App, area: Rect) {
    let mut field = out.panel(area, super::table::title(app, "Heat map"));
    let below = field.cut_bottom(1);
    let nodes = &app.status.nodes;
    let band_of = |index: usize| app.nodes.band(&nodes[index]);
    let mut bands: Vec<_> = app
        .nodes
        .cells
        .chunk_by(|&a, &b| band_of(a) == band_of(b))
        .collect();
    let is_captioned = app.nodes.band_by.is_some() && bands.len() <= field.height.into();
    if !is_captioned {
        bands = vec![&app.nodes.cells];
    }
    let caption = |band: &[usize]| band_of(band[0]).map_or("-", |name| name);
    let captions = bands.iter().filter(|_| is_captioned);
    let widest = captions.map(|band| caption(band).width().min(12) + 1).max();
    let margin = field.cut_left(widest.unwrap_or(0));
    if field.is_empty() {
        return;
    }
    let fit = MapLayout::of(&bands, field);
    let shows_warmth = app.nodes.as_map || !nodes.iter().any(lacks_figures);
    let mut rows = field.rows().zip(field.y..);
    for band in bands {
        let lines = band.chunks(fit.per_cell * fit.columns).enumerate();
        for ((number, line), (row, y)) in lines.zip(&mut rows) {
            if number == 0 && is_captioned {
                out.write(Rect { y, ..margin }, &accent(caption(band)));
            }
            draw_line(out, app, row, line, &fit, shows_warmth);
        }
    }
    out.write(below, &key(app, &fit, shows_warmth));
}

fn draw_line(
    out: &mut Painter,
    app: &App,
    mut row: Rect,
    line: &[usize],
    fit: &MapLayout,
    shows_warmth: bool,
) {
    let selected = app.selected();
    let warmth = |node: &NodeStatus| if shows_warmth { warmth(node) } else { 0 };
    let severity = |node: &NodeStatus| (node.trouble, node.state != State::Up, warmth(node));
    for together in line.chunks(fit.per_cell) {
        let together = together.iter().map(|&index| &app.status.nodes[index]);
        let is_selected =
            |node: &NodeStatus| selected.is_some_and(|chosen| std::ptr::eq(node, chosen));
        let holds_cursor = together.clone().any(is_selected);
        let Some(worst) = together.max_by_key(|node| severity(node)) else {
            continue;
        };
        let cell = row.cut_left(fit.pitch);
        let (glyph, tone) = look(app, worst, warmth(worst));
        out.glyph(cell.x, cell.y, glyph, tone);
        out.clickable(cell, &Clickable::Cell(worst.name.clone()));
        if holds_cursor {
            out.invert(Rect { width: 1, ..cell });
            out.screen_map.map_cursor = Some((cell.x, cell.y));
        }
    }
}

fn key(app: &App, fit: &MapLayout, shows_warmth: bool) -> Text {
    let selected = app
        .selected()
        .filter(|_| app.nodes.as_map)
        .map(|node| strong(format_args!("▶ {} ", node.name)).then(text::state(node.state)));
    let scale = (fit.per_cell > 1).then(|| dim(format_args!("a cell: worst of {}", fit.per_cell)));
    let warm = warn(WARM).and(Tone::Dim, " was near its timeout");
    Text::joined(
        selected
            .into_iter()
            .chain(scale)
            .chain(shows_warmth.then_some(warm)),
        "  ",
    )
}
