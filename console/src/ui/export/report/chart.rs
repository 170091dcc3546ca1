//! Line charts as inline SVG. They are coloured by CSS class, so that they follow the page's theme.

use qualm_common::text::rounded_ms;
use qualm_common::time::{Moment, Span};

use super::gather::Facts;
use super::html::escaped;

pub const WIDE: f64 = 1_080.0;
pub const NARROW: f64 = 350.0;
const LEFT: f64 = 62.0;
const RIGHT: f64 = 28.0;
const TOP: f64 = 10.0;
const BOTTOM: f64 = 24.0;

#[derive(Clone)]
pub struct Axis {
    low: f64,
    high: f64,
    is_log: bool,
    pub ticks: Vec<(f64, String)>,
}

impl Axis {
    pub fn linear(low: f64, high: f64, ticks: Vec<(f64, String)>) -> Self {
        let is_log = false;
        Self {
            low,
            high,
            is_log,
            ticks,
        }
    }

    /// Spans whole decades around the positive values.
    pub fn log(values: impl Iterator<Item = f64>, label: impl Fn(f64) -> String) -> Self {
        let powers = values
            .filter(|value| value.is_normal() && *value > 0.0)
            .map(f64::log10);
        let (least, most) = powers.fold((f64::NAN, f64::NAN), |(a, b), p| (a.min(p), b.max(p)));
        let low = least.floor() as i32;
        let high = (most.ceil() as i32).max(low + 1);
        let decades = (low..=high).step_by((high - low) as usize / 7 + 1);
        Self {
            low: low.into(),
            high: high.into(),
            is_log: true,
            ticks: decades
                .map(|p| (10_f64.powi(p), label(10_f64.powi(p))))
                .collect(),
        }
    }

    pub fn log_millis(values: impl Iterator<Item = f64>) -> Self {
        Self::log(values, rounded_ms)
    }

    /// The report's stretch of the timeline, with ticks at round times of day.
    pub fn time(facts: &Facts) -> Self {
        const STEPS_S: [f64; 16] = [
            1., 2., 5., 10., 15., 30., 60., 120., 300., 600., 1_800., 3_600., 7_200., 10_800.,
            21_600., 43_200.,
        ];
        let (low, high) = (facts.columns.start_ms, facts.columns.end_ms);
        let least = (high - low) / 9e3;
        let step = STEPS_S.into_iter().find(|&step| step >= least);
        let step = 1e3 * step.unwrap_or((least / 86_400.0).ceil() * 86_400.0);
        let pattern = if high - low > 86_400e3 {
            "%b %d %H:%M"
        } else {
            "%H:%M:%S"
        };
        let time = |t_ms| {
            facts
                .log
                .time_at(Moment::ZERO + Span::from_millis_f64(t_ms))
        };
        let first = low + (-time(low).0 as f64).rem_euclid(step);
        let places = (0..10)
            .map(|n| first + f64::from(n) * step)
            .filter(|&t_ms| t_ms <= high);
        let tick = |t_ms| (t_ms, time(t_ms).timestamp().strftime(pattern).to_string());
        Self::linear(low, high, places.map(tick).collect())
    }

    /// From 0 to 1. What lies beyond the axis stays on its edge.
    pub fn share(&self, value: f64) -> f64 {
        let value = if self.is_log {
            value.max(f64::MIN_POSITIVE).log10()
        } else {
            value
        };
        ((value - self.low) / (self.high - self.low)).clamp(0.0, 1.0)
    }
}

pub struct Chart {
    size: (f64, f64),
    x: Axis,
    y: Axis,
    marks: String,
}

impl Chart {
    pub fn new(size: (f64, f64), x: Axis, y: Axis) -> Self {
        let marks = String::new();
        Self { size, x, y, marks }
    }

    fn across(&self, value: f64) -> f64 {
        LEFT + self.x.share(value) * (self.size.0 - LEFT - RIGHT)
    }

    fn down(&self, value: f64) -> f64 {
        TOP + (1.0 - self.y.share(value)) * (self.size.1 - TOP - BOTTOM)
    }

    /// The line breaks where a value is NaN.
    pub fn line(&mut self, class: &str, name: &str, points: impl Iterator<Item = (f64, f64)>) {
        let place = |(x, y): (f64, f64)| {
            (!y.is_nan()).then(|| (self.across(x).round() as i32, self.down(y).round() as i32))
        };
        let places: Vec<_> = points.map(place).collect();
        let mut path = String::new();
        for stretch in places.split(Option::is_none) {
            let stretch: Vec<_> = stretch.iter().flatten().collect();
            let mut command = 'M';
            // Only the ends of a level stretch are needed, which keeps the page small.
            for level in stretch.chunk_by(|a, b| a.1 == b.1) {
                let (&(x, y), &(end, _)) = (level[0], level[level.len() - 1]);
                path += &format!("{command}{x} {y}");
                if end != x || command == 'M' {
                    path += &format!("H{end}");
                }
                command = 'L';
            }
        }
        let name = escaped(name);
        self.marks +=
            &format!("<path class=\"line {class}\" d=\"{path}\"><title>{name}</title></path>\n");
    }

    /// Shades a stretch of the x axis.
    pub fn band(&mut self, name: &str, from: f64, to: f64) {
        let (x, height) = (self.across(from), self.size.1 - TOP - BOTTOM);
        let (width, name) = ((self.across(to) - x).max(1.5), escaped(name));
        self.marks += &format!(
            "<rect class=\"fault\" x=\"{x:.1}\" y=\"{TOP}\" width=\"{width:.1}\" height=\"{height}\"><title>{name}</title></rect>\n"
        );
    }

    pub fn figure(self, caption: &str) -> String {
        let (width, height) = self.size;
        let (right, bottom) = (width - RIGHT, height - BOTTOM);
        let mut grid = String::new();
        for (value, label) in &self.x.ticks {
            grid += &column_rule(self.across(*value), bottom, label);
        }
        for (value, label) in &self.y.ticks {
            let (y, x) = (self.down(*value), LEFT - 6.0);
            grid += &format!(
                "<path class=\"grid\" d=\"M{LEFT} {y:.0}H{right}\"/><text class=\"side\" x=\"{x}\" y=\"{y:.0}\">{label}</text>"
            );
        }
        let caption = escaped(caption);
        let drawing = svg(self.size, &caption, &(grid + "\n" + &self.marks));
        format!("<figure><figcaption>{caption}</figcaption>{drawing}</figure>\n")
    }
}

pub fn column_rule(x: f64, bottom: f64, label: &str) -> String {
    let y = bottom + 16.0;
    format!(
        "<path class=\"grid\" d=\"M{x:.0} {TOP}V{bottom}\"/><text class=\"foot\" x=\"{x:.0}\" y=\"{y}\">{label}</text>"
    )
}

pub fn svg((width, height): (f64, f64), label: &str, content: &str) -> String {
    format!(
        "<svg role=\"img\" aria-label=\"{label}\" viewBox=\"0 0 {width} {height}\">\n{content}</svg>"
    )
}
