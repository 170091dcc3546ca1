//! From rows as a file lists them to beats as a monitor would have taken them.

use anyhow::bail;
use qualm_common::time::Span;

use super::beats::{Row, Trace, keep_in_order};
use super::header::Header;

const WRAP: i64 = 65_536;
/// With no send times, this many stale numbers in a row mean that the numbering began anew.
const STALE_RUN: u32 = 100;
/// A median needs no more gaps than this, taken evenly over the trace.
const MEDIAN_SAMPLE: usize = 1 << 18;

#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub row: Row,
    pub line: u32,
}

pub fn arrange(
    mut entries: Vec<Entry>,
    header: &Header,
    interval: Option<Span>,
) -> anyhow::Result<Trace> {
    entries.sort_unstable_by_key(|Entry { row, .. }| (row.received, row.sent, row.seq));
    if header.seq.is_none() {
        return Ok(unnumbered(entries, header, interval));
    }
    undo_wraps(&mut entries, header)?;
    // Beats read in one batch share an arrival time, and none of them overtook another.
    entries.sort_unstable_by_key(|Entry { row, .. }| (row.received, row.seq));
    let rows = entries.into_iter().map(|entry| entry.row).collect();
    Ok(keep_in_order(rows, header.sent.is_some(), interval))
}

fn median_gap(entries: &[Entry], counts: impl Fn(&Row, &Row) -> bool) -> Option<f64> {
    let pairs = entries
        .windows(2)
        .step_by(entries.len() / MEDIAN_SAMPLE + 1);
    let mut gaps: Vec<i64> = pairs
        .filter(|pair| counts(&pair[0].row, &pair[1].row))
        .map(|pair| pair[1].row.received - pair[0].row.received)
        .collect();
    gaps.sort_unstable();
    let upper = *gaps.get(gaps.len() / 2)?;
    let median = (gaps[(gaps.len() - 1) / 2] + upper) as f64 / 2.0;
    (median >= 1.0).then_some(median)
}

/// How many times a 16-bit number wrapped in a `step` that the clock says should be `expected`.
fn wraps_in(step: i64, expected: f64) -> i64 {
    if (0..WRAP / 2).contains(&step) {
        return 0;
    }
    let wraps = ((expected - step as f64) / WRAP as f64).round().min(1e9);
    let mismatch = (step as f64 + wraps * WRAP as f64 - expected).abs();
    // A restart also sends the number back, but by any amount.
    let fits = mismatch <= (expected / 10.0).max(1_024.0);
    if fits { wraps as i64 } else { 0 }
}

/// Numbers the beats on past each wrap, and refuses numbering that starts over.
fn undo_wraps(entries: &mut [Entry], header: &Header) -> anyhow::Result<()> {
    let Some(&first) = entries.first() else {
        return Ok(());
    };
    let may_wrap = entries.iter().all(|entry| entry.row.seq < WRAP as u64);
    let usual_gap = median_gap(entries, |a, b| a.seq + 1 == b.seq).unwrap_or(f64::INFINITY);
    let (mut newest, mut newest_seq, mut stale) = (first, first.row.seq as i64, 0);
    for entry in &mut entries[1..] {
        let mut step = entry.row.seq as i64 - newest.row.seq as i64;
        if may_wrap {
            let expected = (entry.row.received - newest.row.received) as f64 / usual_gap;
            step += WRAP * wraps_in(step, expected);
        }
        stale = if step < 0 { stale + 1 } else { 0 };
        let starts_over = if header.sent.is_some() {
            step < 0 && entry.row.sent > newest.row.sent
        } else {
            stale > STALE_RUN
        };
        if starts_over {
            bail!(
                "line {}: beat {} is later than beat {} on line {}: if the sender restarted, \
                 or there are several, split the file",
                entry.line,
                entry.row.seq,
                newest.row.seq,
                newest.line
            );
        }
        let seq = newest_seq + step;
        if step > 0 {
            (newest, newest_seq) = (*entry, seq);
        }
        // Only a late beat from before a wrap at the very start of the trace can fall below zero.
        entry.row.seq = seq.max(0) as u64;
    }
    Ok(())
}

/// With no numbers, each beat takes the slot nearest to its time, so that a loss does not shift the schedule.
fn unnumbered(entries: Vec<Entry>, header: &Header, interval: Option<Span>) -> Trace {
    let given = interval.map(|span| span.as_micros() as f64);
    let interval_us = given.or_else(|| median_gap(&entries, |_, _| true));
    let mut rows: Vec<Row> = entries.into_iter().map(|entry| entry.row).collect();
    // Starts high enough that making room for a burst cannot go below zero.
    let mut slot = rows.len() as u64;
    for at in 0..rows.len() {
        let gap = rows[at].received - rows[at.saturating_sub(1)].received;
        slot += interval_us.map_or(1.0, |usual| gap as f64 / usual).round() as u64;
        rows[at].seq = slot;
    }
    // The beats of a burst were held up, so they belong to the slots before it.
    for at in (1..rows.len()).rev() {
        rows[at - 1].seq = rows[at - 1].seq.min(rows[at].seq - 1);
    }
    let first = rows.first().map_or(0, |row| row.seq);
    rows.iter_mut().for_each(|row| row.seq -= first);
    let measured = match given {
        Some(_) => "",
        None => ", and the interval is the median gap",
    };
    Trace {
        rows,
        interval_us,
        has_send_times: header.sent.is_some(),
        notes: vec![format!(
            "there are no sequence numbers, so losses are not counted{measured}"
        )],
        ..Trace::default()
    }
}
