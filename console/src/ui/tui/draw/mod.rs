//! Draws the state. Each panel has its own file; this one lays them out.

mod banners;
mod cdf;
mod curves;
mod events;
mod footer;
mod grid;
mod groups;
mod header;
mod help;
mod map;
mod node;
mod pen;
mod plot;
mod popups;
mod scores;
mod table;
mod text;
mod theme;
mod timeline;
mod welcome;
mod why;

use ratatui::buffer::Buffer;
use ratatui::layout::Rect;

use self::pen::{Cut, Pen};
use super::state::{App, Dialog, Surface, View};

/// Returns where it put what can be clicked.
pub fn draw(app: &App, buffer: &mut Buffer) -> Surface {
    let mut area = buffer.area;
    let mut pen = Pen::new(buffer, app.look, &app.surface);
    let pen = &mut pen;
    if area.height >= 8 {
        header::tabs(pen, app, area.cut_top(1));
        footer::draw(pen, app, area.cut_bottom(2));
    }
    header::glance(pen, app, area.cut_top(1));
    if let Some(timeline) = &app.timeline {
        timeline::draw(pen, timeline, &mut area);
    }
    banners::draw(pen, app, &mut area);
    match app.view {
        View::Nodes => overview(pen, app, area),
        View::Curves => one_node(pen, app, area),
        View::Latency => cdf::view(pen, app, area),
        View::Groups => groups_view(pen, app, area),
        View::Scores => scores::view(pen, app, area),
        View::Why => why::view(pen, app, area),
    }
    match &app.dialog {
        Some(Dialog::Help { scroll }) => help::draw(pen, app, *scroll, area),
        Some(Dialog::Confirm(plan)) => popups::confirm(pen, app, plan, area),
        Some(Dialog::Detectors { cursor }) => {
            pen.surface.zones.clear();
            popups::detectors(pen, app, *cursor, area);
        }
        Some(Dialog::Prompt { .. }) | None => {}
    }
    if app.look.ascii {
        theme::to_ascii(pen.buffer);
    }
    std::mem::take(&mut pen.surface)
}

/// Cuts off the left part, with a gap where no frames part the two.
fn left_part(pen: &Pen, area: &mut Rect, columns: u16) -> Rect {
    let left = area.cut_left(columns);
    area.cut_left(u16::from(!pen.roomy));
    left
}

fn overview(pen: &mut Pen, app: &App, mut area: Rect) {
    if welcome::is_due(app) {
        let has_roster = !app.status.nodes.is_empty();
        welcome::draw(pen, app, area.cut_top(7 + pen.frame_lines()));
        if has_roster {
            table::panel(pen, app, area.cut_top(area.height * 2 / 3));
        }
        return events::summary(pen, app, area);
    }
    if app.nodes.as_map {
        let mut below = area.cut_bottom(area.height / 5);
        map::panel(pen, app, area);
        if pen.roomy {
            events::summary(pen, app, below.cut_right(below.width / 2));
        }
        return node::panel(pen, app, &mut below, u16::MAX);
    }
    // By the whole fleet and not by the filter, so that typing one moves no panel.
    let wanted = app.status.nodes.len().max(3) + 1 + pen.frame_lines();
    if pen.roomy {
        wide_overview(pen, app, area, wanted);
    } else {
        let most = area.height
            - if area.height >= 14 {
                area.height / 3
            } else {
                0
            };
        table::panel(pen, app, area.cut_top(wanted.min(most.into())));
        let half = area.width / 2;
        let chart = left_part(pen, &mut area, half);
        curves::suspicion(pen, app, chart, area.height >= 12);
        if !app.status.groups.is_empty() {
            let lines = (app.status.groups.len() + 1).min(usize::from(area.height * 2 / 3));
            groups::summary(pen, app, area.cut_top(lines));
        }
        events::summary(pen, app, area);
    }
}

fn wide_overview(pen: &mut Pen, app: &App, mut area: Rect, table_lines: usize) {
    let mut side = area.cut_right((area.width * 3 / 10).max(42));
    let most = usize::from(area.height) * 11 / 20;
    table::panel(pen, app, area.cut_top(table_lines.min(most)));
    node::panel(pen, app, &mut area, 5);
    if area.height >= 24 {
        let mut lower = area.cut_bottom(area.height * 9 / 20);
        cdf::panel(pen, app, lower.cut_right(lower.width * 2 / 5), 0);
        curves::timeouts(pen, app, lower);
    }
    curves::suspicion(pen, app, area, true);

    if table_lines > most {
        let cells_a_line = usize::from(pen.inner_width(side) / 2);
        let lines = app.status.nodes.len().div_ceil(cells_a_line) + 1 + pen.frame_lines();
        let lines = if app.nodes.band_by.is_some() {
            most
        } else {
            lines
        };
        map::panel(pen, app, side.cut_top(lines.min(most)));
    }
    if !app.status.groups.is_empty() {
        let lines = groups::summary_lines(app) + pen.frame_lines();
        groups::summary(
            pen,
            app,
            side.cut_top(lines.min(usize::from(side.height / 2))),
        );
    }
    events::summary(pen, app, side);
}

fn one_node(pen: &mut Pen, app: &App, mut area: Rect) {
    let most = area.height / 4;
    node::panel(pen, app, &mut area, most);
    let chart_width = area.width.saturating_sub(if pen.roomy { 54 } else { 26 });
    let mut charts = left_part(pen, &mut area, chart_width);
    curves::suspicion(pen, app, charts.cut_top(charts.height / 2), false);
    curves::timeouts(pen, app, charts);
    if pen.roomy {
        let legend = app.status.monitor.detectors.len() + 4 + pen.frame_lines();
        curves::detectors(pen, app, area.cut_top(legend));
        table::panel(pen, app, area);
    } else {
        curves::detectors(pen, app, area);
    }
}

fn groups_view(pen: &mut Pen, app: &App, mut area: Rect) {
    if pen.roomy {
        let mut side = area.cut_right(area.width * 2 / 5);
        node::panel(pen, app, &mut side, 8);
        events::summary(pen, app, side);
    }
    groups::view(pen, app, area);
}
