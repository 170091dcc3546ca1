//! A line chart with labelled axes. Every point is drawn, so no spike is lost to a wide window.

use ratatui::layout::Rect;
use ratatui::style::Color;
use ratatui::symbols::Marker;
use ratatui::widgets::Widget;
use ratatui::widgets::canvas::{Canvas, Line};

use super::painter::{Cut, Painter};
use super::text::dim;
use super::theme::Tone;
use crate::ui::axis::Axis;
use crate::ui::tui::state::Clickable;

/// All charts have this much room for labels, so that those above one another line up.
const LABEL_WIDTH: u16 = 5;

pub struct Series {
    pub points: Vec<(f64, f64)>,
    pub tone: Tone,
    /// This letter is written beside the line's end.
    pub tag: Option<char>,
}

pub struct Plot {
    pub x: Axis,
    pub y: Axis,

    /// The first is drawn on top.
    pub series: Vec<Series>,
    pub threshold: Option<f64>,
    /// Upright lines, each with a caption.
    pub marks: Vec<(f64, String)>,
    pub cursor: Option<f64>,
}

/// The cell that holds the dot at `share` of the way along `cells`.
fn cell(share: f64, cells: u16, dots_per_cell: f64) -> u16 {
    let dot = (share * (f64::from(cells) * dots_per_cell - 1.0)).round();
    (dot / dots_per_cell) as u16
}

impl Plot {
    pub fn draw(&self, out: &mut Painter, mut area: Rect) {
        let has_tags = self.series.iter().any(|series| series.tag.is_some());
        let below = area.cut_bottom(1);
        let labels = area.cut_left(LABEL_WIDTH + 1);
        let tags = area.cut_right(if has_tags { 2 } else { 0 });
        if area.width < 2 || area.is_empty() {
            return;
        }
        self.label_y(out, labels);
        self.label_x(out, area, below);
        self.draw_guides(out, area);
        self.draw_series(out, area);
        self.draw_captions(out, area);
        self.draw_tags(out, tags);
        if let Some(share) = self.cursor {
            let x = area.x + cell(share, area.width, 2.0);
            out.invert(Rect::new(x, area.y, 1, area.height));
        }
        out.clickable(area, &Clickable::Plot);
        out.screen_map.plot_columns = area.width;
    }

    fn column(&self, field: Rect, x: f64) -> u16 {
        field.x + cell(self.x.share(x), field.width, 2.0)
    }

    fn line(&self, field: Rect, y: f64) -> u16 {
        field.y + cell(1.0 - self.y.share(y), field.height, 4.0)
    }

    fn label_y(&self, out: &mut Painter, labels: Rect) {
        for mut row in labels.rows() {
            let mut ticks = self.y.ticks.iter();
            let label = match ticks.find(|(y, _)| self.line(labels, *y) == row.y) {
                Some((_, label)) => dim(format_args!("{label}┤")),
                None => dim('│'),
            };
            out.write_right(&mut row, &label);
        }
    }

    fn label_x(&self, out: &mut Painter, field: Rect, below: Rect) {
        let mut taken: Vec<Rect> = Vec::new();
        for (x, label) in &self.x.ticks {
            let width = (label.len() as u16).min(below.width);
            let left = self.column(field, *x).saturating_sub(width / 2);
            let left = left.clamp(below.x, below.right() - width);
            let place = Rect::new(left, below.y, width, 1);
            let touches = |other: &Rect| place.x <= other.right() && other.x <= place.right();
            if !taken.iter().any(touches) {
                out.write(place, &dim(label));
                taken.push(place);
            }
        }
    }

    fn draw_guides(&self, out: &mut Painter, field: Rect) {
        if let Some(threshold) = self.threshold {
            let y = self.line(field, threshold);
            (field.left()..field.right()).for_each(|x| out.glyph(x, y, '╌', Tone::Plain));
        }
        for (x, _) in &self.marks {
            let x = self.column(field, *x);
            (field.top()..field.bottom()).for_each(|y| out.glyph(x, y, '┊', Tone::Injected));
        }
    }

    fn draw_series(&self, out: &mut Painter, field: Rect) {
        let colour = |series: &Series| out.style(series.tone).fg.unwrap_or(Color::Reset);
        let colours: Vec<Color> = self.series.iter().map(colour).collect();
        let canvas = Canvas::default().marker(Marker::Braille);
        let canvas = canvas.x_bounds([0.0, 1.0]).y_bounds([0.0, 1.0]);
        let canvas = canvas.paint(|context| {
            for (series, &colour) in self.series.iter().zip(&colours).rev() {
                let mut last = None;
                for &(x, y) in &series.points {
                    let (x, y) = (self.x.share(x), self.y.share(y));
                    let (from_x, from_y) = last.replace((x, y)).unwrap_or((x, y));
                    context.draw(&Line::new(from_x, from_y, x, y, colour));
                }
            }
        });
        canvas.render(field, out.buffer);
    }

    /// Each caption goes to the left of its mark, where it hides none of the fault's effect.
    fn draw_captions(&self, out: &mut Painter, field: Rect) {
        for (x, caption) in &self.marks {
            let mark = self.column(field, *x);
            let Some(left) = mark.checked_sub(caption.len() as u16) else {
                continue;
            };
            let is_free = |x| x >= field.x && out.buffer[(x, field.y)].symbol() == " ";
            if (left..mark).all(is_free) {
                for (x, letter) in (left..).zip(caption.chars()) {
                    out.glyph(x, field.y, letter, Tone::Injected);
                }
            }
        }
    }

    fn draw_tags(&self, out: &mut Painter, tags: Rect) {
        for series in &self.series {
            let (Some(tag), Some(&(_, y))) = (series.tag, series.points.last()) else {
                continue;
            };
            let y = self.line(tags, y);
            let mut places = tags.left()..tags.right();
            if let Some(x) = places.find(|&x| out.buffer[(x, y)].symbol() == " ") {
                out.glyph(x, y, tag, series.tone);
            }
        }
    }
}
