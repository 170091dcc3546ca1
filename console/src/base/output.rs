//! What a command tells its user. None of it panics on a closed pipe.

use std::fmt::Display;
use std::io::{self, BufWriter, Write};

use qualm_agent::usage::redact_addresses;
use qualm_common::text::printable;

/// Writes to standard error, which keeps the remark out of a result that is piped on.
pub fn remark(message: impl Display) {
    let message = redact_addresses(&message.to_string());
    let lines: Vec<_> = message.lines().map(printable).collect();
    // With standard error gone there is nobody left to tell.
    let _ = writeln!(io::stderr(), "qualm: {}", lines.join("\n"));
}

pub fn print(text: impl Display) -> io::Result<()> {
    let mut out = io::stdout().lock();
    writeln!(out, "{text}")?;
    out.flush()
}

pub fn print_json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    serde_json::to_writer(&mut out, value)?;
    writeln!(out)?;
    Ok(out.flush()?)
}
