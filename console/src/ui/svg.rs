//! Line charts as SVG. They are coloured by CSS class, so that they follow a page's theme.

use super::axis::Axis;
use super::html::escaped;

pub const WIDE: f64 = 1_080.0;
pub const NARROW: f64 = 350.0;
const LEFT: f64 = 62.0;
const RIGHT: f64 = 28.0;
const TOP: f64 = 10.0;
const BOTTOM: f64 = 24.0;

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

    /// A line with a dot at each point. `attributes` are written as they are.
    pub fn dotted_line(&mut self, attributes: &str, points: impl Iterator<Item = (f64, f64)>) {
        let (mut corners, mut dots) = (String::new(), String::new());
        for (x, y) in points.map(|(x, y)| (self.across(x), self.down(y))) {
            corners += &format!("{x:.1},{y:.1} ");
            dots += &format!("<circle cx=\"{x:.1}\" cy=\"{y:.1}\" r=\"3\"/>");
        }
        self.marks += &format!("<g {attributes}><polyline points=\"{corners}\"/>{dots}</g>\n");
    }

    /// The grid, its labels and all that was drawn, as SVG elements.
    pub fn elements(&self) -> String {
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
        grid + "\n" + &self.marks
    }

    /// The chart as an HTML figure.
    pub fn figure(self, caption: &str) -> String {
        let caption = escaped(caption);
        let drawing = svg(self.size, &caption, &self.elements());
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
