//! Tables in plain text.

use qualm_common::text::printable;
use unicode_width::UnicodeWidthStr;

/// Cells with the titles of their columns, so that the two cannot drift apart.
pub type Row = Vec<(&'static str, String)>;

/// Without rows it is empty.
pub fn titled_table(rows: impl IntoIterator<Item = Row>) -> String {
    let split = |row: Row| -> (Vec<_>, Vec<_>) { row.into_iter().unzip() };
    let (titles, rows): (Vec<_>, Vec<_>) = rows.into_iter().map(split).unzip();
    table(titles.first().map_or(&[], Vec::as_slice), &rows)
}

/// Lines up cells by their width on screen. Columns in which every cell starts with a digit go right.
pub fn table(header: &[&str], rows: &[Vec<String>]) -> String {
    let header: Vec<String> = header.iter().map(|&title| title.to_owned()).collect();
    let cell = |row: &[String], column: usize| {
        printable(row.get(column).map_or("", String::as_str)).into_owned()
    };
    let all = || std::iter::once(&header).chain(rows);
    let is_figure = |text: &str| matches!(text.as_bytes(), [] | [b'0'..=b'9' | b'-', ..]);
    let columns: Vec<(usize, bool)> = (0..header.len())
        .map(|column| {
            let width = all().map(|row| cell(row, column).width()).max();
            let figures = column > 0 && rows.iter().all(|row| is_figure(&cell(row, column)));
            (width.unwrap_or(0), figures)
        })
        .collect();
    let line = |row: &Vec<String>| {
        let cells = columns.iter().enumerate().map(|(column, &(width, right))| {
            let text = cell(row, column);
            let padding = " ".repeat(width - text.width());
            if right {
                padding + &text
            } else {
                text + &padding
            }
        });
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    all().map(line).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wide_characters_line_up_and_figures_go_right() {
        let rows = [["数据", "5"], ["a", "1200"]].map(|row| row.map(String::from).to_vec());
        assert_eq!(
            table(&["n", "ms"], &rows),
            "n       ms\n数据     5\na     1200"
        );
    }
}
