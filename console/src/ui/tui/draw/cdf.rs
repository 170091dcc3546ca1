//! Distributions of scheduling latency, gaps and round trips, with their tails on a log scale.

use qualm_common::model::histogram::Histogram;
use qualm_common::model::id::Name;
use ratatui::layout::Rect;

use super::grid::{Column, Grid};
use super::pen::{Cut, Pen};
use super::plot::{Axis, Plot, Series};
use super::text::{Text, count, dim, flow, millis, plain, text};
use super::theme::{Tone, series_tag};
use crate::ui::tui::state::{App, Overlay, View};

const TITLES: [&str; 3] = ["Scheduling latency", "Beat gaps", "Round trips"];
/// A log scale has no zero.
const SHORTEST_MS: f64 = 0.001;

/// A node or the fleet, with a histogram for each of [`TITLES`].
struct Subject<'a> {
    name: &'a str,
    histograms: [&'a Histogram; 3],
}

fn subjects(app: &App) -> Vec<Subject<'_>> {
    let is_full = app.view == View::Latency && app.lost.is_none();
    let detail_of = |name: &Name| app.details.iter().find(|d| d.status.name == *name);
    let others = app.overlaid().filter(|_| is_full).filter_map(detail_of);
    let nodes = app.detail().into_iter().chain(others);
    let nodes = nodes.map(|detail| Subject {
        name: &detail.status.name,
        histograms: [&detail.sched, &detail.gaps, &detail.round_trips],
    });
    let fleet = (is_full && app.charts.overlay == Overlay::Fleet).then_some(Subject {
        name: "whole fleet",
        histograms: [&app.fleet.sched, &app.fleet.gaps, &app.fleet.round_trips],
    });
    nodes.chain(fleet).collect()
}

pub fn view(pen: &mut Pen, app: &App, mut area: Rect) {
    let subjects = subjects(app);
    let entry = |(i, subject): (usize, &Subject)| {
        text(
            Tone::Series(i),
            format_args!("{} {}", series_tag(i), subject.name),
        )
    };
    let legend = flow(subjects.iter().enumerate().map(entry), area.width);
    let top = area.cut_top(legend.len());
    pen.lines(top, &legend);
    for metric in 0..TITLES.len() {
        let mut column = area.cut_left(area.width / (TITLES.len() - metric) as u16);
        column.cut_right(u16::from(!pen.roomy && metric + 1 < TITLES.len()));
        panel(pen, app, column, metric);
    }
}

/// `metric` counts in [`TITLES`].
pub fn panel(pen: &mut Pen, app: &App, area: Rect, metric: usize) {
    let title = text(Tone::Strong, TITLES[metric]).and(Tone::Dim, " CDF");
    let mut inner = pen.panel(area, title);
    let subjects = subjects(app);
    let histograms: Vec<&Histogram> = subjects.iter().map(|s| s.histograms[metric]).collect();
    let Some(x) = time_axis(&histograms) else {
        let why = app.detail().map(|_| "No samples yet.");
        return pen.remark(inner, why.unwrap_or(super::node::why_no_detail(app)));
    };
    let cursor = app.charts.cursor.filter(|_| app.view == View::Latency);
    let figures = inner.cut_bottom(histograms.len() + 1);
    match cursor {
        Some(share) => readings(pen, figures, &histograms, 10f64.powf(x.at(share))),
        None => percentiles(pen, figures, &histograms),
    }
    let plot = |x, y, height: &dyn Fn(f64) -> f64| Plot {
        x,
        y,
        label_width: 5,
        series: (histograms.iter().enumerate())
            .map(|(i, histogram)| staircase(histogram, i, height))
            .collect(),
        threshold: None,
        marks: Vec::new(),
        cursor,
    };
    if inner.height >= 9 {
        let mut tail = inner.cut_bottom(inner.height.div_ceil(2));
        pen.write(tail.cut_top(1), &dim("tail: share slower, log"));
        let slower = |share: f64| (1.0 - share).max(1e-12).log10();
        plot(x.clone(), tail_axis(&histograms), &slower).draw(pen, tail);
    }
    let ticks = [(1.0, "100%"), (0.0, "0%"), (0.5, "50%")];
    let y = Axis {
        low: 0.0,
        high: 1.0,
        ticks: ticks.map(|(at, label)| (at, label.to_owned())).into(),
    };
    plot(x, y, &|share| share).draw(pen, inner);
}

fn staircase(histogram: &Histogram, index: usize, height: &dyn Fn(f64) -> f64) -> Series {
    let mut below = 0.0;
    let steps = histogram.cdf().flat_map(|(ms, share)| {
        let x = ms.max(SHORTEST_MS).log10();
        [std::mem::replace(&mut below, share), share].map(|share| (x, height(share)))
    });
    Series {
        points: steps.collect(),
        tone: Tone::Series(index),
        tag: None,
    }
}

/// In powers of ten of a millisecond, from one round number to another. None without samples.
fn time_axis(histograms: &[&Histogram]) -> Option<Axis> {
    let filled = histograms.iter().filter(|h| h.count() > 0);
    let shortest = filled
        .clone()
        .map(|h| h.quantile_ms(0.0))
        .reduce(f64::min)?;
    let longest = filled.map(|h| h.max_ms()).reduce(f64::max)?;
    let steps =
        (-3..=7).flat_map(|power| [1.0, 2.0, 5.0].map(|step| (step, step * 10f64.powi(power))));
    let steps: Vec<(f64, f64)> = steps.collect();
    let first = steps
        .iter()
        .rposition(|&(_, ms)| ms < shortest)
        .unwrap_or(0);
    let last = steps
        .iter()
        .position(|&(_, ms)| ms > longest)?
        .max(first + 1);
    let mut between = steps.get(first + 1..last)?.to_vec();
    // Whole powers of ten are labelled first, and the rest only on a short axis.
    between.retain(|&(step, _)| step == 1.0 || last - first < 7);
    between.sort_by(|a, b| a.0.total_cmp(&b.0));
    let ticks = [steps[first], steps[last]].into_iter().chain(between);
    Some(Axis {
        low: steps[first].1.log10(),
        high: steps[last].1.log10(),
        ticks: ticks.map(|(_, ms)| (ms.log10(), millis(ms))).collect(),
    })
}

/// Deep enough to show a single sample.
fn tail_axis(histograms: &[&Histogram]) -> Axis {
    const LABELS: [&str; 8] = ["100%", "10%", "1%", "0.1%", "1e-4", "1e-5", "1e-6", "1e-7"];
    let samples = histograms.iter().map(|h| h.count()).max().unwrap_or(0);
    let depth = (samples.max(10).ilog10() as usize + 1).min(LABELS.len() - 1);
    let powers = [0, depth].into_iter().chain(1..depth);
    Axis {
        low: -(depth as f64),
        high: 0.0,
        ticks: powers
            .map(|p| (-(p as f64), LABELS[p].to_owned()))
            .collect(),
    }
}

fn tag(index: usize) -> Text {
    text(Tone::Series(index), series_tag(index))
}

fn percentiles(pen: &mut Pen, mut area: Rect, histograms: &[&Histogram]) {
    let figures = [
        ("p50", 0),
        ("p90", 2),
        ("p99", 0),
        ("p99.9", 1),
        ("max", 0),
        ("samples", 3),
    ];
    let figures = figures.map(|(title, rank)| Column::figure(title, 6, rank).growing(2));
    let grid = Grid::fit(
        area.width,
        &[&[Column::words("", 1, 0)], &figures[..]].concat(),
    );
    grid.head(pen, &mut area);
    for (i, histogram) in histograms.iter().enumerate() {
        let mut cells = vec![tag(i)];
        cells.extend([0.5, 0.9, 0.99, 0.999].map(|q| plain(millis(histogram.quantile_ms(q)))));
        cells.extend([millis(histogram.max_ms()), count(histogram.count())].map(plain));
        let known = if histogram.count() > 0 {
            cells.len()
        } else {
            1
        };
        grid.row(pen, area.cut_top(1), &cells[..known]);
    }
}

fn readings(pen: &mut Pen, mut area: Rect, histograms: &[&Histogram], at_ms: f64) {
    let title = text(Tone::Accent, format_args!("at or under {}", millis(at_ms)));
    pen.write(area.cut_top(1), &title);
    for (i, histogram) in histograms.iter().enumerate() {
        let within = histogram.cdf().take_while(|&(ms, _)| ms <= at_ms).last();
        let share = within.map_or(0.0, |(_, share)| share * 100.0);
        let line = tag(i).and(Tone::Plain, format_args!(" {share:7.3}%"));
        pen.write(area.cut_top(1), &line);
    }
}
