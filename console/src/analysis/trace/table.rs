//! The rows of a trace in CSV.

use std::collections::BTreeMap;
use std::ops::Range;

use anyhow::{anyhow, bail};
use qualm_common::time::Span;

use super::beats::{MAX_ROWS, Row, Trace};
use super::header::{Column, Header, bare, split};
use super::lines::{Line, Lines};
use super::number::{DecimalMark, NumberError};
use super::order::Entry;
use super::{number, order};

const MAX_SENDERS: usize = 50_000;

struct Table<'a> {
    header: &'a Header,
    decimal: Option<u8>,
    /// How many decimals the last column has, if all the first rows agree.
    decimals: Option<usize>,
    cells: Vec<Range<usize>>,
    previous: Option<Row>,
}

enum Parsed {
    Beat(Row),
    /// A row with a blank arrival time.
    Lost,
    Nothing,
}

pub fn read(
    lines: &mut Lines,
    header: &Header,
    interval: Option<Span>,
) -> anyhow::Result<Vec<Trace>> {
    let mut table = Table::new(header, lines.head());
    let mut senders: BTreeMap<Vec<u8>, Vec<Entry>> = BTreeMap::new();
    let (mut line, mut rows, mut blanks) = (Line::default(), 0, 0);
    // A row that looks cut off is forgiven only if it proves to be the last.
    let mut cut_off: Option<(u32, anyhow::Error)> = None;
    while lines.next(&mut line)? {
        if line.number <= header.line.number || is_comment(line.bytes.trim_ascii()) {
            continue;
        }
        while !table.split(&line) && lines.continue_line(&mut line)? {}
        match (table.parse(&line), cut_off.take()) {
            (Ok(Parsed::Nothing), earlier) => cut_off = earlier,
            (_, Some((_, error))) => return Err(error),
            (Ok(Parsed::Lost), None) => blanks += 1,
            (Ok(Parsed::Beat(row)), None) => {
                rows += 1;
                let entry = Entry {
                    row,
                    line: line.number,
                };
                add_entry(&mut senders, table.sender(&line), entry, rows)?;
            }
            (Err(error), None) if !line.is_ended || table.cells.len() < header.width => {
                cut_off = Some((line.number, error));
            }
            (Err(error), None) => return Err(error),
        }
    }
    let notes = [
        cut_off.map(|(number, _)| format!("line {number} is cut off, and was skipped")),
        (blanks > 0).then(|| format!("rows with no arrival time were skipped: {blanks}")),
    ];
    if senders.is_empty() {
        senders.insert(Vec::new(), Vec::new());
    }
    let arrange = |(name, entries): (Vec<u8>, _)| {
        let mut trace = order::arrange(entries, header, interval)?;
        trace.node = (!name.is_empty()).then(|| String::from_utf8_lossy(&name).into_owned());
        trace.notes.extend(notes.iter().flatten().cloned());
        Ok(trace)
    };
    senders.into_iter().map(arrange).collect()
}

fn add_entry(
    senders: &mut BTreeMap<Vec<u8>, Vec<Entry>>,
    sender: &[u8],
    entry: Entry,
    rows: usize,
) -> anyhow::Result<()> {
    if rows > MAX_ROWS {
        bail!("line {}: over the limit of {MAX_ROWS} rows", entry.line);
    }
    if let Some(entries) = senders.get_mut(sender) {
        entries.push(entry);
    } else if senders.len() < MAX_SENDERS {
        senders.insert(sender.to_vec(), vec![entry]);
    } else {
        bail!("line {}: over the limit of {MAX_SENDERS} nodes", entry.line);
    }
    Ok(())
}

/// A comment starts with `#`, but so do a spreadsheet's errors, such as #N/A.
fn is_comment(line: &[u8]) -> bool {
    let errors = [
        "#N/A", "#DIV/", "#NUM!", "#REF!", "#VALUE!", "#NAME?", "#NULL!",
    ];
    line.starts_with(b"#") && !errors.iter().any(|e| line.starts_with(e.as_bytes()))
}

fn decimals_in(cell: &[u8]) -> usize {
    let mark = cell.iter().rposition(|b| matches!(b, b'.' | b','));
    mark.map_or(0, |at| cell.len() - at - 1)
}

impl<'a> Table<'a> {
    /// Learns from the first rows how this file writes its numbers.
    fn new(header: &'a Header, head: &[Line]) -> Self {
        let mut table = Self {
            header,
            decimal: None,
            decimals: None,
            cells: Vec::new(),
            previous: None,
        };
        let mut decimals = Vec::new();
        let is_row = |line: &&Line| line.number > header.line.number && line.is_ended;
        for line in head.iter().filter(is_row) {
            table.split(line);
            for column in table.numeric() {
                let cell = table.cell(line, column);
                let is_number = number::parse(cell, 0, None).is_ok();
                if let (true, DecimalMark::Decimal(mark)) = (is_number, number::mark_in(cell)) {
                    table.decimal.get_or_insert(mark);
                }
                if column.place + 1 == header.width && !cell.is_empty() {
                    decimals.push(decimals_in(cell));
                }
            }
        }
        if decimals.len() >= 8 && decimals.iter().all(|&n| n == decimals[0]) {
            table.decimals = Some(decimals[0]);
        }
        table
    }

    fn numeric(&self) -> impl Iterator<Item = &'a Column> + use<'a> {
        let header = self.header;
        let optional = header.seq.iter().chain(&header.sent);
        optional.chain([&header.received])
    }

    fn split(&mut self, line: &Line) -> bool {
        split(&line.bytes, self.header.separator, &mut self.cells)
    }

    fn cell<'l>(&self, line: &'l Line, column: &Column) -> &'l [u8] {
        let range = self.cells.get(column.place);
        range.map_or(&[], |range| bare(&line.bytes[range.clone()]))
    }

    fn sender<'l>(&self, line: &'l Line) -> &'l [u8] {
        let column = self.header.sender.as_ref();
        column.map_or(&[], |column| self.cell(line, column))
    }

    /// Guesses the decimal mark of a number such as 1,234, where the first rows did not settle it.
    fn likely_decimal(&self, cell: &[u8], column: &Column) -> Option<u8> {
        let fractions_are_usual = column.scale > 0;
        match (number::mark_in(cell), self.header.separator) {
            (DecimalMark::Either(b','), b',') => None,
            (DecimalMark::Either(b'.'), b',') => Some(b'.'),
            (DecimalMark::Either(mark), _) if fractions_are_usual => Some(mark),
            _ => None,
        }
    }

    fn number(&self, line: &Line, column: &Column, is_count: bool) -> anyhow::Result<i64> {
        let cell = self.cell(line, column);
        let parsed = match number::parse(cell, column.scale, self.decimal) {
            Err(NumberError::Ambiguous) => {
                number::parse(cell, column.scale, self.likely_decimal(cell, column))
            }
            Ok(n) if is_count && (!n.is_exact || n.value < 0) => Err(NumberError::NotACount),
            other => other,
        };
        parsed.map(|scaled| scaled.value).map_err(|error| {
            let shown: String = String::from_utf8_lossy(cell).chars().take(40).collect();
            anyhow!("line {}: {} {shown:?} {error}", line.number, column.name)
        })
    }

    fn parse(&mut self, line: &Line) -> anyhow::Result<Parsed> {
        let header = self.header;
        if self.is_filler(line) {
            return Ok(Parsed::Nothing);
        }
        self.check_width(line)?;
        if line.is_ended && self.cell(line, &header.received).is_empty() {
            return Ok(Parsed::Lost);
        }
        let optional = |column: &Option<Column>, is_count| {
            let number = column.as_ref().map(|c| self.number(line, c, is_count));
            number.transpose()
        };
        let received = self.number(line, &header.received, false)?;
        let row = Row {
            seq: optional(&header.seq, true)?.unwrap_or(0) as u64,
            sent: optional(&header.sent, false)?.unwrap_or(received),
            received,
        };
        if !line.is_ended && self.lacks_digits(line, &row) {
            bail!("line {} is cut off", line.number);
        }
        self.previous = Some(row);
        Ok(Parsed::Beat(row))
    }

    /// Whether the line is blank, a row of units under the header, or the header again.
    fn is_filler(&self, line: &Line) -> bool {
        let has_digits = |column| self.cell(line, column).iter().any(u8::is_ascii_digit);
        let is_blank = |column| self.cell(line, column).is_empty();
        !self.numeric().any(has_digits)
            && (self.previous.is_none()
                || self.numeric().all(is_blank)
                || line.bytes.ends_with(&self.header.line.bytes)
                || line.bytes.starts_with(b"```"))
    }

    fn check_width(&self, line: &Line) -> anyhow::Result<()> {
        let (number, found, width) = (line.number, self.cells.len(), self.header.width);
        if found < width && self.numeric().any(|column| column.place >= found) {
            bail!("line {number} has {found} of the header's {width} cells");
        }
        let is_digits = |cell: &Range<usize>| {
            !cell.is_empty() && line.bytes[cell.clone()].iter().all(u8::is_ascii_digit)
        };
        if self.header.separator == b',' && self.cells.iter().skip(width).any(is_digits) {
            bail!(
                "line {number} has {found} cells and the header {width}: \
                 name every column, and quote numbers that hold a comma"
            );
        }
        Ok(())
    }

    /// Whether a last line that reads as numbers has lost the end of its last one.
    fn lacks_digits(&self, line: &Line, row: &Row) -> bool {
        let header = self.header;
        let last = self.numeric().find(|c| c.place + 1 == self.cells.len());
        let (Some(last), Some(previous)) = (last, self.previous) else {
            return false;
        };
        let delay = previous.received - previous.sent;
        let is = |column: &Option<Column>| column.as_ref().is_some_and(|c| c.place == last.place);
        let (value, expected) = if is(&header.seq) {
            let is_later = row.received >= previous.received;
            (row.seq as i64, previous.seq as i64 * i64::from(is_later))
        } else if is(&header.sent) {
            (row.sent, row.received - delay)
        } else if header.sent.is_some() {
            (row.received, row.sent + delay)
        } else {
            let is_later = row.seq >= previous.seq;
            (row.received, previous.received * i64::from(is_later))
        };
        let decimals = decimals_in(self.cell(line, last));
        // A number that lost a digit is at most a tenth of what it was.
        (expected > 0 && value < expected / 5) || self.decimals.is_some_and(|all| decimals < all)
    }
}
