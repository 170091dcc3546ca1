//! Events as JSON Lines or CSV.

use std::io::Write;

use anyhow::Result;
use qualm_common::model::event::Event;
use qualm_common::text::printable;

use super::Format;

const COLUMNS: [&str; 13] = [
    "time",
    "t_ms",
    "event",
    "node",
    "group",
    "from",
    "silence_ms",
    "cause",
    "injected",
    "fault",
    "phase",
    "origin",
    "detail",
];

enum Sink<W: Write> {
    Lines(W),
    Table(Box<csv::Writer<W>>),
}

pub struct EventWriter<W: Write> {
    sink: Sink<W>,
    count: u64,
}

impl<W: Write> EventWriter<W> {
    pub fn new(format: Format, out: W) -> Result<Self> {
        let sink = if format == Format::Csv {
            let mut table = csv::WriterBuilder::new()
                .has_headers(false)
                .from_writer(out);
            table.write_record(COLUMNS)?;
            Sink::Table(Box::new(table))
        } else {
            Sink::Lines(out)
        };
        Ok(Self { sink, count: 0 })
    }

    pub fn write(&mut self, event: &Event) -> Result<()> {
        self.count += 1;
        match &mut self.sink {
            Sink::Lines(out) => {
                serde_json::to_writer(&mut *out, event)?;
                writeln!(out)?;
            }
            Sink::Table(table) => table.serialize((
                event.time,
                event.t_ms,
                event.event,
                event.node.as_deref().map(as_text),
                event.group.as_deref().map(as_text),
                event.from,
                event.silence_ms,
                event.cause,
                event.injected,
                event.fault.map(|fault| fault.to_string()),
                event.phase,
                event.origin.as_deref().map(as_text),
                event.detail.as_deref().map(as_text),
            ))?,
        }
        Ok(())
    }

    /// Gives the number written.
    pub fn finish(self) -> Result<u64> {
        match self.sink {
            Sink::Lines(mut out) => out.flush()?,
            Sink::Table(mut table) => table.flush()?,
        }
        Ok(self.count)
    }
}

/// A spreadsheet runs a cell that starts like a formula, and in many countries starts a new cell
/// at a semicolon. An apostrophe keeps either as text.
fn as_text(text: &str) -> String {
    let guard = |part: &str| {
        let start = part.trim_start_matches(|c: char| c.is_whitespace() || c == '"');
        let is_formula = start.starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']);
        format!("{}{part}", if is_formula { "'" } else { "" })
    };
    printable(text).split_inclusive(';').map(guard).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn formulas_stay_text() {
        for (name, cell) in [
            ("db-1", "db-1"),
            ("=1+1", "'=1+1"),
            (" @SUM(A1)", "' @SUM(A1)"),
            ("a;=1+1", "a;'=1+1"),
            ("\t=1", "\\t=1"),
        ] {
            assert_eq!(as_text(name), cell);
        }
    }
}
