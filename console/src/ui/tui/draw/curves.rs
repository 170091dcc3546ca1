//! The selected node over time: suspicion, timeouts against gaps, and the detectors as their legend.

use std::ops::Range;

use qualm_common::model::view::{Curve, Curves, NodeDetail};
use ratatui::layout::Rect;

use super::grid::{Column, Grid};
use super::painter::{Cut, Painter};
use super::plot::{Plot, Series};
use super::text::{Text, clock, dim, flow, plain, series_label, strong, text};
use super::theme::{Tone, heat_tone};
use crate::ui::axis::Axis;
use crate::ui::format::{detector_name, millis, ratio, series_tag};
use crate::ui::tui::state::{App, Clickable};

/// The chart stops at twice the threshold, since a dead node's suspicion grows without end.
const SUSPICION_SHOWN: f64 = 2.0;

/// The stretch of a node's curves that is on screen.
struct VisibleCurves<'a> {
    app: &'a App,
    detail: &'a NodeDetail,
    start_ms: f64,
    end_ms: f64,
}

impl<'a> VisibleCurves<'a> {
    fn of(app: &'a App) -> Option<Self> {
        let detail = app.detail()?;
        let curves = &detail.curves;
        let newest = curves.start_ms + curves.step_ms * curves.gaps_ms.len() as f64;
        // Curves fetched while frozen run on past the frozen moment.
        let is_overrun = app.frozen && (curves.start_ms..newest).contains(&app.status.t_ms);
        let end_ms = if is_overrun { app.status.t_ms } else { newest };
        Some(Self {
            app,
            detail,
            start_ms: end_ms - app.charts.window().as_millis_f64(),
            end_ms,
        })
    }

    fn curves(&self) -> &'a Curves {
        &self.detail.curves
    }

    /// The points whose steps overlap that time.
    fn between(&self, from_ms: f64, to_ms: f64) -> Range<usize> {
        let steps = |t_ms: f64| (t_ms - self.curves().start_ms) / self.curves().step_ms;
        let len = self.curves().gaps_ms.len();
        (steps(from_ms) as usize).min(len)..(steps(to_ms).ceil() as usize).min(len)
    }

    fn series(&self, values: &[f32], tone: Tone, tag: char) -> Series {
        let time = |i: usize| self.curves().start_ms + self.curves().step_ms * (i + 1) as f64;
        let shown = self.between(self.start_ms, self.end_ms);
        let points = shown.filter_map(|i| Some((time(i), f64::from(*values.get(i)?))));
        Series {
            points: points.collect(),
            tone,
            tag: Some(tag),
        }
    }

    /// The curves of the detectors that are switched on, each with its number.
    fn shown(&self) -> impl Iterator<Item = (usize, &Curve)> {
        let curves = self.curves().detectors.iter().enumerate();
        curves.filter(|(i, _)| !self.app.charts.hidden.contains(i))
    }

    fn detectors(&self, values: fn(&Curve) -> &[f32]) -> Vec<Series> {
        let series = |(i, curve)| self.series(values(curve), Tone::Series(i), series_tag(i));
        self.shown().map(series).collect()
    }

    /// The highest value in the cursor's column, or with no cursor the latest.
    fn reading(&self, values: &[f32]) -> Option<f64> {
        let window = self.end_ms - self.start_ms;
        let points = match self.app.charts.cursor {
            Some(share) => {
                let half = window / f64::from(self.app.screen_map.plot_columns.max(2) - 1) / 2.0;
                let at = self.start_ms + share * window;
                self.between(at - half, (at + half).min(self.end_ms))
            }
            None => self.between(self.end_ms - 1.0, self.end_ms - 0.5),
        };
        let values = values.get(points)?.iter().copied();
        values.reduce(f32::max).map(f64::from)
    }

    fn plot(&self, y: Axis, series: Vec<Series>, threshold: Option<f64>) -> Plot {
        let window = self.end_ms - self.start_ms;
        let ago = |share: f64| format!("-{}", millis(share * window));
        let earlier = [1.0, 2.0 / 3.0, 1.0 / 3.0].map(|s| (self.end_ms - s * window, ago(s)));
        let is_live = !self.app.frozen && self.app.timeline.is_none();
        let end = match is_live {
            true => "now".to_owned(),
            false => clock(self.app, self.app.status.time),
        };
        let ticks = [(self.end_ms, end)].into_iter().chain(earlier);
        let marks = self.detail.marks.iter().flat_map(|mark| {
            let ended = mark.ended_ms.map(|at| (at, "end".to_owned()));
            [(mark.began_ms, mark.kind.name().to_owned())]
                .into_iter()
                .chain(ended)
        });
        let shown = marks.filter(|(at, _)| (self.start_ms..=self.end_ms).contains(at));
        Plot {
            x: Axis::linear(self.start_ms, self.end_ms, ticks),
            y,
            series,
            threshold,
            marks: shown.collect(),
            cursor: self.app.charts.cursor,
        }
    }
}

fn open<'a>(
    out: &mut Painter,
    app: &'a App,
    area: Rect,
    title: Text,
) -> Option<(VisibleCurves<'a>, Rect)> {
    let inner = out.panel(area, title);
    let visible = VisibleCurves::of(app);
    if visible.is_none() {
        out.placeholder(inner, super::node::why_no_detail(app));
    }
    Some((visible?, inner))
}

/// With `keyed`, the chart has a legend of its own.
pub fn suspicion(out: &mut Painter, app: &App, area: Rect, keyed: bool) {
    // A service has no beats, so its host's curves are shown.
    let name = app
        .selected()
        .map_or("", |node| node.host.as_ref().unwrap_or(&node.name));
    let title = strong("Suspicion ").and(Tone::Plain, name);
    let title = title.and(Tone::Dim, " (1 = threshold)");
    let Some((visible, mut inner)) = open(out, app, area, title) else {
        return;
    };
    if keyed {
        let mut key = flow(key(&visible), inner.width);
        if key.len() > usize::from(inner.height / 4) {
            key = vec![dim("one curve a detector; 2 names them")];
        }
        out.lines(inner.cut_bottom(key.len()), &key);
    }
    let ticks = [
        (1.0, "1"),
        (0.0, "0"),
        (SUSPICION_SHOWN, "≥2"),
        (0.5, "0.5"),
        (1.5, "1.5"),
    ];
    let y = Axis::linear(0.0, SUSPICION_SHOWN, ticks);
    let series = visible.detectors(|curve| &curve.suspicion);
    visible.plot(y, series, Some(1.0)).draw(out, inner);
}

fn key(visible: &VisibleCurves) -> Vec<Text> {
    let entry = |(i, curve): (usize, &Curve)| {
        let cursor = visible.app.charts.cursor;
        let reading = cursor.and(visible.reading(&curve.suspicion));
        let value = reading.map_or(String::new(), |value| format!(" {}", ratio(value)));
        series_label(i, detector_name(&curve.spec)).and(Tone::Plain, value)
    };
    visible.shown().map(entry).collect()
}

pub fn timeouts(out: &mut Painter, app: &App, area: Rect) {
    let title = strong("Timeouts").and(Tone::Dim, " against real gaps (~), seconds");
    let Some((visible, inner)) = open(out, app, area, title) else {
        return;
    };
    let mut series = visible.detectors(|curve| &curve.timeout_ms);
    for timeouts in &mut series {
        // A node has no timeout until it is heard.
        timeouts.points.retain(|&(_, ms)| ms > 0.0);
    }
    let gaps = visible.series(&visible.curves().gaps_ms, Tone::Dim, '~');
    let peak = |series: &Series| series.points.iter().fold(0.0, |peak, p| p.1.max(peak));
    let (longest_timeout, longest_gap) = (series.iter().map(peak).reduce(f64::max), peak(&gaps));
    // One outage must not flatten the timeouts.
    let wanted = longest_timeout.map_or(longest_gap, |t| longest_gap.max(t).min(t * 1.2));
    let high = round_up(wanted);
    let label = |ms: f64| format!("{}s", (ms * 10.0).round() / 1e4).replace("0.00", ".00");
    let top = if longest_gap > high { "≥" } else { "" }.to_owned() + &label(high);
    let lower = [0.0, high / 2.0].map(|ms| (ms, label(ms)));
    let y = Axis::linear(0.0, high, [(high, top)].into_iter().chain(lower));
    series.push(gaps);
    visible.plot(y, series, None).draw(out, inner);
}

/// Rounds up to a number that halves neatly.
fn round_up(ms: f64) -> f64 {
    let decade = 10f64.powf(ms.max(10.0).log10().floor());
    let steps = [1.0, 1.2, 1.6, 2.0, 3.0, 4.0, 6.0, 8.0].map(|step| step * decade);
    let enough = steps.into_iter().find(|&step| step >= ms);
    enough.unwrap_or(decade * 10.0)
}

pub fn detectors(out: &mut Painter, app: &App, area: Rect) {
    let when = app.charts.cursor.map_or(String::new(), |share| {
        let ago = (1.0 - share) * app.charts.window().as_millis_f64();
        format!(" at -{}", millis(ago))
    });
    let title = strong("Detectors").and(Tone::Accent, when);
    let Some((visible, mut inner)) = open(out, app, area, title) else {
        return;
    };
    let columns = [
        Column::words("", 1, 0),
        Column::words("", 9, 0).growing(40),
        Column::figure("SUSP", 5, 0),
        Column::figure("TIMEOUT", 7, 0),
        Column::figure("MISTAKES", 8, 1),
    ];
    let grid = Grid::fit(inner.width, &columns);
    grid.head(out, &mut inner);
    for (i, curve) in visible.curves().detectors.iter().enumerate() {
        let is_on = !app.charts.hidden.contains(&i);
        let tone = if is_on { Tone::Series(i) } else { Tone::Dim };
        let suspicion = visible.reading(&curve.suspicion);
        let mistakes = visible.detail.status.detectors.get(i).map(|d| d.mistakes);
        let row = inner.cut_top(1);
        grid.row_with(out, row, |column, width| match column {
            0 => text(tone, if is_on { series_tag(i) } else { '-' }),
            1 if curve.spec.len() > width => text(tone, detector_name(&curve.spec)),
            1 => text(tone, &curve.spec),
            2 => suspicion.map_or(dim('-'), |value| text(heat_tone(value), ratio(value))),
            3 => plain(millis(visible.reading(&curve.timeout_ms))),
            _ => plain(mistakes.unwrap_or(0)),
        });
        out.clickable(row, &Clickable::Detector(i));
    }
    let gap = plain(millis(visible.reading(&visible.curves().gaps_ms)));
    grid.row(
        out,
        inner.cut_top(1),
        &[dim('~'), dim("real gap"), dim(""), gap],
    );
    inner.cut_top(1);
    out.placeholder(inner, "a gives the verdict");
}
