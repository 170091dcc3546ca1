//! Line charts as SVG. They are coloured by CSS class, so that they follow a page's theme.

use maud::{Markup, html};

use super::axis::Axis;
use super::html::Text;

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
    marks: Vec<Markup>,
}

impl Chart {
    pub fn new(size: (f64, f64), x: Axis, y: Axis) -> Self {
        let marks = Vec::new();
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
        self.marks.push(html! {
            path class={ "line " (class) } d=(path) { title { (Text(name)) } }
        });
    }

    /// Shades a stretch of the x axis.
    pub fn band(&mut self, name: &str, from: f64, to: f64) {
        let x = self.across(from);
        let width = (self.across(to) - x).max(1.5);
        let height = self.size.1 - TOP - BOTTOM;
        self.marks.push(html! {
            rect.fault x=(tenths(x)) y=(TOP) width=(tenths(width)) height=(height) {
                title { (Text(name)) }
            }
        });
    }

    /// Draws a line with a dot at each point.
    pub fn dotted_line(&mut self, pen: Pen, points: impl Iterator<Item = (f64, f64)>) {
        let place = |(x, y)| (tenths(self.across(x)), tenths(self.down(y)));
        let places: Vec<_> = points.map(place).collect();
        self.marks.push(pen.draw(html! {
            polyline points={ @for (x, y) in &places { (x) "," (y) " " } } {}
            @for (x, y) in &places {
                circle cx=(x) cy=(y) r="3" {}
            }
        }));
    }

    /// The grid, its labels and all that was drawn, as SVG elements.
    pub fn elements(&self) -> Markup {
        let right = self.size.0 - RIGHT;
        let bottom = self.size.1 - BOTTOM;
        html! {
            @for (value, label) in &self.x.ticks {
                (column_rule(self.across(*value), bottom, label))
            }
            @for (value, label) in &self.y.ticks {
                @let y = self.down(*value).round();
                path.grid d={ "M" (LEFT) " " (y) "H" (right) } {}
                text.side x=(LEFT - 6.0) y=(y) { (label) }
            }
            @for mark in &self.marks {
                "\n" (mark)
            }
        }
    }

    /// The chart as an HTML figure.
    pub fn figure(self, caption: &str) -> Markup {
        html! {
            figure {
                figcaption { (Text(caption)) }
                (svg(self.size, caption, self.elements()))
            }
        }
    }
}

/// The look of a line in a picture that has no page to take its colours from.
#[derive(Clone, Copy)]
pub struct Pen {
    pub colour: &'static str,
    /// The length of a dash in pixels, or zero for a solid line.
    pub dash: usize,
}

impl Pen {
    pub fn draw(self, shapes: Markup) -> Markup {
        html! { g fill=(self.colour) stroke=(self.colour) stroke-dasharray=(self.dash) { (shapes) } }
    }
}

/// Rounds a coordinate, since finer ones would only make the file larger.
pub fn tenths(pixels: f64) -> f64 {
    (pixels * 10.0).round() / 10.0
}

pub fn column_rule(x: f64, bottom: f64, label: &str) -> Markup {
    let x = x.round();
    html! {
        path.grid d={ "M" (x) " " (TOP) "V" (bottom) } {}
        text.foot x=(x) y=(bottom + 16.0) { (label) }
    }
}

/// A drawing inside an HTML page. Screen readers speak its `label`.
pub fn svg((width, height): (f64, f64), label: &str, content: Markup) -> Markup {
    html! {
        svg role="img" aria-label=(Text(label)) viewBox={ "0 0 " (width) " " (height) } { (content) }
    }
}
