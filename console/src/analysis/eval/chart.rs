//! Sweeps drawn in plain text. Each detector has a letter, so that the chart survives a pipe or a paste.

use qualm_common::text::rounded_ms;

use super::report::Finding;
use super::sweep::Mark;

const COLUMNS: usize = 68;
const ROWS: usize = 20;
const TICK_EVERY: usize = 11;
/// Where no mistakes stand on a logarithmic axis.
pub const NO_MISTAKES: f64 = 0.3;

/// A mark's place: milliseconds and mistakes, both above zero.
pub fn place(mark: &Mark) -> (f64, f64) {
    let mistakes = mark.mistakes as f64;
    (mark.detection_ms.max(1e-3), mistakes.max(NO_MISTAKES))
}

/// The least and the greatest detection time, and the most mistakes, spread enough to draw.
pub fn bounds(findings: &[Finding]) -> (f64, f64, f64) {
    let places = findings.iter().flat_map(|f| &f.sweep).map(place);
    let (least, greatest, most) = places.fold((1e18, 0.0, 10.0), |(low, high, top), (x, y)| {
        (x.min(low), x.max(high), y.max(top))
    });
    (least, greatest.max(least * 1.1), most)
}

fn letter(index: usize) -> char {
    char::from(b'a' + (index % 26) as u8)
}

pub fn draw(findings: &[Finding]) -> String {
    let (least, greatest, most) = bounds(findings);
    let column_of = |millis: f64| log_share(millis, least, greatest) * (COLUMNS - 1) as f64;
    let row_of = |mistakes: f64| log_share(mistakes, NO_MISTAKES, most) * (ROWS - 1) as f64;
    let mut grid = [[' '; COLUMNS]; ROWS];
    for (index, finding) in findings.iter().enumerate() {
        for (millis, mistakes) in finding.sweep.iter().map(place) {
            let row = (row_of(mistakes).round() as usize).min(ROWS - 1);
            let column = (column_of(millis).round() as usize).min(COLUMNS - 1);
            let cell = &mut grid[row][column];
            let is_free = *cell == ' ' || *cell == letter(index);
            *cell = if is_free { letter(index) } else { '*' };
        }
    }
    let mut labels = vec![String::new(); ROWS];
    labels[0] = "0".to_owned();
    for power in 0..=most.log10() as u32 {
        let mistakes = 10u64.pow(power);
        labels[row_of(mistakes as f64).round() as usize] = mistakes.to_string();
    }
    let mut lines = vec!["mistakes".to_owned()];
    for (label, row) in labels.iter().zip(&grid).rev() {
        let line = format!("{label:>8} |{}", String::from_iter(row));
        lines.push(line.trim_end().to_owned());
    }
    lines.extend(time_axis(least, greatest));
    let key = |(index, f): (usize, &Finding)| format!("{:>8}  {}", letter(index), f.asked);
    lines.extend(findings.iter().enumerate().map(key));
    lines.push(format!("{:>8}  several", '*'));
    lines.join("\n")
}

fn log_share(value: f64, least: f64, greatest: f64) -> f64 {
    (value / least).ln() / (greatest / least).ln()
}

fn time_axis(least: f64, greatest: f64) -> [String; 3] {
    let is_tick = |column: usize| column.is_multiple_of(TICK_EVERY);
    let rule = (0..COLUMNS).map(|column| if is_tick(column) { '+' } else { '-' });
    let times = (0..COLUMNS).step_by(TICK_EVERY).map(|column| {
        let millis = least * (greatest / least).powf(column as f64 / (COLUMNS - 1) as f64);
        format!("{:<TICK_EVERY$}", rounded_ms(millis))
    });
    [
        format!("{:>10}{}", "", String::from_iter(rule)),
        format!("{:>8}{}", "", String::from_iter(times).trim_end()),
        format!("{:>54}", "mean detection time"),
    ]
}
