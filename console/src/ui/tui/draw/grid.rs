//! Tables that drop their least needed columns when the screen is narrow.

use ratatui::layout::Rect;

use super::painter::{Cut, Painter};
use super::text::{Text, dim};

#[derive(Clone, Copy)]
pub struct Column<'a> {
    title: &'a str,
    width: usize,
    /// How many more columns it can use.
    growth: usize,
    right: bool,
    /// The column with the highest rank is dropped first.
    rank: u8,
}

impl<'a> Column<'a> {
    pub fn words(title: &'a str, width: usize, rank: u8) -> Self {
        Self {
            title,
            width,
            growth: 0,
            right: false,
            rank,
        }
    }

    pub fn figure(title: &'a str, width: usize, rank: u8) -> Self {
        Self {
            right: true,
            ..Self::words(title, width.max(title.chars().count()), rank)
        }
    }

    pub fn growing(self, growth: usize) -> Self {
        Self { growth, ..self }
    }
}

pub struct Grid<'a> {
    /// The columns that fit, each with its number among all that were offered.
    shown: Vec<(usize, Column<'a>)>,
}

impl<'a> Grid<'a> {
    pub fn fit(width: u16, columns: &[Column<'a>]) -> Self {
        let mut room = usize::from(width) + 1;
        let mut shown: Vec<_> = columns.iter().copied().enumerate().collect();
        shown.sort_by_key(|(_, column)| column.rank);
        shown.retain(|(_, column)| {
            let fits = column.width > 0 && (column.width < room || column.rank == 0);
            if fits {
                room = room.saturating_sub(column.width + 1);
            }
            fits
        });
        shown.sort_by_key(|&(number, _)| number);
        while room > 0 && shown.iter().any(|(_, column)| column.growth > 0) {
            for (_, column) in shown.iter_mut().filter(|(_, c)| c.growth > 0).take(room) {
                column.width += 1;
                column.growth -= 1;
                room -= 1;
            }
        }
        Self { shown }
    }

    /// Each shown column's number and its part of `row`.
    pub fn cells(&self, mut row: Rect) -> impl Iterator<Item = (usize, Rect)> {
        self.shown.iter().map(move |&(number, column)| {
            let cell = row.cut_left(column.width);
            row.cut_left(1);
            (number, cell)
        })
    }

    /// `content` is given a column's number and width.
    pub fn row_with(&self, out: &mut Painter, row: Rect, content: impl Fn(usize, usize) -> Text) {
        for ((number, mut cell), (_, column)) in self.cells(row).zip(&self.shown) {
            let text = content(number, column.width);
            if column.right {
                out.write_right(&mut cell, &text);
            } else {
                out.write(cell, &text);
            }
        }
    }

    pub fn row(&self, out: &mut Painter, row: Rect, cells: &[Text]) {
        self.row_with(out, row, |i, _| cells.get(i).cloned().unwrap_or_default());
    }

    /// Takes the top line of `area` for the titles.
    pub fn head(&self, out: &mut Painter, area: &mut Rect) {
        self.row_with(out, area.cut_top(1), |number, _| {
            let column = self.shown.iter().find(|&&(shown, _)| shown == number);
            dim(column.map_or("", |(_, column)| column.title))
        });
    }
}
