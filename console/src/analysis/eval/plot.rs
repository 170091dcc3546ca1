//! Sweeps drawn as SVG, a panel for each trace.

use plotters::coord::Shift;
use plotters::prelude::*;
use qualm_common::text::rounded_ms;

use super::chart::{NO_MISTAKES, bounds, place};
use super::report::Report;

pub const MAX_PANELS: usize = 64;
const PANEL: (u32, u32) = (900, 520);
const FONT: &str = "sans-serif";
/// Paul Tol's muted scheme, which colour-blind readers can tell apart, and black.
const COLOURS: [RGBColor; 10] = [
    RGBColor(0xcc, 0x66, 0x77),
    RGBColor(0x33, 0x22, 0x88),
    RGBColor(0xdd, 0xcc, 0x77),
    RGBColor(0x11, 0x77, 0x33),
    RGBColor(0x88, 0xcc, 0xee),
    RGBColor(0x88, 0x22, 0x55),
    RGBColor(0x44, 0xaa, 0x99),
    RGBColor(0x99, 0x99, 0x33),
    RGBColor(0xaa, 0x44, 0x99),
    RGBColor(0x00, 0x00, 0x00),
];

pub fn svg(reports: &[&Report]) -> anyhow::Result<String> {
    let mut text = String::new();
    {
        let size = (PANEL.0, PANEL.1 * reports.len() as u32);
        let page = SVGBackend::with_string(&mut text, size).into_drawing_area();
        page.fill(&WHITE)?;
        for (area, report) in page.split_evenly((reports.len(), 1)).iter().zip(reports) {
            panel(area, report)?;
        }
        page.present()?;
    }
    Ok(text)
}

/// Round times that spread evenly on a logarithmic axis.
fn round_times(least: f64, greatest: f64) -> Vec<f64> {
    let within: &[f64] = match greatest / least {
        ..30.0 => &[1.0, 1.5, 2.0, 3.0, 5.0, 7.0],
        ..1e4 => &[1.0, 2.0, 5.0],
        _ => &[1.0],
    };
    let all = (-3..18).flat_map(|power| within.iter().map(move |n| n * 10f64.powi(power)));
    all.filter(|ms| (least..=greatest).contains(ms)).collect()
}

fn panel(area: &DrawingArea<SVGBackend, Shift>, report: &Report) -> anyhow::Result<()> {
    let (least, greatest, most) = bounds(&report.results);
    let (least, greatest) = (least * 0.95, greatest * 1.05);
    let powers = (0..=most.log10() as i32).map(|power| 10f64.powi(power));
    let counts = std::iter::once(NO_MISTAKES).chain(powers).collect();
    let times = (least..greatest).log_scale();
    let mistakes = (NO_MISTAKES * 0.8..most * 1.5).log_scale();
    let mut chart = ChartBuilder::on(area)
        .caption(&report.title, (FONT, 20))
        .margin(16)
        .x_label_area_size(44)
        .y_label_area_size(72)
        .build_cartesian_2d(
            times.with_key_points(round_times(least, greatest)),
            mistakes.with_key_points(counts),
        )?;
    chart
        .configure_mesh()
        .label_style((FONT, 15))
        .bold_line_style(BLACK.mix(0.1))
        .x_desc("mean detection time")
        .y_desc("mistakes")
        .x_label_formatter(&|&millis| rounded_ms(millis))
        .y_label_formatter(&|count| format!("{count:.0}"))
        .draw()?;
    for (finding, colour) in report.results.iter().zip(COLOURS.into_iter().cycle()) {
        let style = colour.filled().stroke_width(2);
        chart
            .draw_series(LineSeries::new(finding.sweep.iter().map(place), style).point_size(3))?
            .label(finding.asked.to_string())
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], colour.stroke_width(3)));
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperRight)
        .label_font((FONT, 15))
        .background_style(WHITE.mix(0.85))
        .border_style(BLACK.mix(0.2))
        .draw()?;
    Ok(())
}
