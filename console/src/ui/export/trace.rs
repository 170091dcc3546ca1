//! One node's beats as a trace.

use std::io::Write;

use anyhow::Result;

use super::Selection;
use crate::recording::Log;

/// Gives the number of rows.
pub fn write(log: &Log, selection: &Selection, out: &mut impl Write) -> Result<u64> {
    writeln!(out, "seq,sent_us,received_us")?;
    let mut rows = 0;
    log.beats(|node, beat| {
        if selection.admits(Some(node)) {
            let [sent, received] = [beat.sent, beat.received].map(|at| at.as_micros());
            writeln!(out, "{},{sent},{received}", beat.seq)?;
            rows += 1;
        }
        Ok(())
    })?;
    Ok(rows)
}
