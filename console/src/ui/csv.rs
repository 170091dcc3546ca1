//! Rows of CSV.

use std::io;
use std::io::Write;

/// Quotes only the cells that need it.
pub fn write_row(out: &mut impl Write, cells: &[impl AsRef<str>]) -> io::Result<()> {
    let quoted = |cell: &str| match cell.contains([',', '"', '\r', '\n']) {
        true => format!("\"{}\"", cell.replace('"', "\"\"")),
        false => cell.to_owned(),
    };
    let cells: Vec<_> = cells.iter().map(|cell| quoted(cell.as_ref())).collect();
    writeln!(out, "{}", cells.join(","))
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_cells_with_a_comma_a_quote_or_a_line_end_are_quoted() {
        let mut out = Vec::new();
        super::write_row(&mut out, &["a b", "", "a,b", "5\" disk", "a\nb"]).unwrap();
        assert_eq!(out, b"a b,,\"a,b\",\"5\"\" disk\",\"a\nb\"\n");
    }
}
