//! The output of `ping`: iputils, macOS, BusyBox, and Windows in any language.

mod line;

use anyhow::bail;
use line::LineKind;
use qualm_common::time::Span;

use super::beats::{MAX_ROWS, Row, Trace};
use super::lines::{Line, Lines};

const DEFAULT_INTERVAL: Span = Span::from_secs(1);
/// A number further back than this is a wrap after a long outage, and not a late reply.
const LATEST_REPLY: u16 = 4_096;

pub fn is_in(head: &[Line]) -> bool {
    head.iter().any(|line| {
        let text = line::tidy(&line.bytes);
        matches!(
            line::classify(line::stamp(&text).1),
            LineKind::Opening | LineKind::Reply { .. } | LineKind::Unanswered { .. }
        )
    })
}

#[derive(Default)]
struct PingRun {
    interval: Span,
    rows: Vec<Row>,
    /// Whether replies carry `-D` stamps, once one has been seen.
    has_clock: Option<bool>,
    /// The lowest and highest probes that lines have named.
    named: Option<(u64, u64)>,
    /// How many probes there were by the count of lines, for Windows, which names none.
    counted: u64,
    has_opened: bool,
    is_running: bool,
    totals: Option<(u64, u64)>,
}

pub fn read(lines: &mut Lines, interval: Option<Span>) -> anyhow::Result<Trace> {
    let mut run = PingRun {
        interval: interval.unwrap_or(DEFAULT_INTERVAL),
        ..PingRun::default()
    };
    let mut line = Line::default();
    while lines.next(&mut line)? {
        let text = line::tidy(&line.bytes);
        let (stamp, rest) = line::stamp(&text);
        let kind = line::classify(rest);
        if line.is_ended || is_whole(kind, rest) {
            run.take(kind, stamp)
                .map_err(|error| error.context(format!("line {}", line.number)))?;
        }
    }
    Ok(run.finish(interval))
}

/// Whether a last line with no line end can be trusted not to be cut off.
fn is_whole(kind: LineKind, text: &str) -> bool {
    match kind {
        LineKind::Reply { round_trip_us, .. } => round_trip_us > 0,
        LineKind::Unanswered { .. } => !text.contains(" from "),
        LineKind::Sentence => {
            let words = text.strip_suffix(['.', '。']);
            words.is_some_and(|words| !words.ends_with(|c: char| c.is_ascii_digit()))
        }
        _ => true,
    }
}

impl PingRun {
    fn take(&mut self, kind: LineKind, stamp: Option<i64>) -> anyhow::Result<()> {
        match kind {
            LineKind::Opening if self.named.is_some() => {
                bail!("a second run of ping starts here: give each run a file of its own")
            }
            LineKind::Opening => (self.has_opened, self.is_running) = (true, true),
            LineKind::Reply { seq, round_trip_us } => {
                let seq = match seq {
                    Some(seq) => self.number(seq),
                    None => self.count(),
                };
                self.reply(seq, round_trip_us, stamp)?;
            }
            LineKind::Unanswered { seq } => _ = self.number(seq),
            LineKind::Sentence if self.is_running => _ = self.count(),
            LineKind::Totals { sent, received } => self.totals = Some((sent, received)),
            LineKind::Closing => self.is_running = false,
            LineKind::Sentence | LineKind::Nothing => {}
        }
        Ok(())
    }

    /// Extends a 16-bit sequence number past each wrap.
    fn number(&mut self, seq: u16) -> u64 {
        let (lowest, highest) = self.named.unwrap_or((seq.into(), seq.into()));
        let behind = (highest as u16).wrapping_sub(seq);
        let seq = match highest.checked_sub(behind.into()) {
            Some(earlier) if behind <= LATEST_REPLY => earlier,
            _ => highest + u64::from(seq.wrapping_sub(highest as u16)),
        };
        self.named = Some((lowest.min(seq), highest.max(seq)));
        seq
    }

    fn count(&mut self) -> u64 {
        self.is_running = true;
        self.counted += 1;
        self.counted
    }

    fn reply(&mut self, seq: u64, round_trip: i64, stamp: Option<i64>) -> anyhow::Result<()> {
        if *self.has_clock.get_or_insert(stamp.is_some()) != stamp.is_some() {
            bail!("only some replies have a time stamp: give each run a file of its own");
        }
        let on_schedule = (self.interval * seq).as_micros();
        if self.rows.len() == MAX_ROWS || on_schedule > 1 << 60 {
            bail!("over the limit of {MAX_ROWS} replies");
        }
        let sent = stamp.map_or(on_schedule as i64, |received| received - round_trip);
        self.rows.push(Row {
            seq,
            sent,
            received: sent + round_trip,
        });
        Ok(())
    }

    fn probes_listed(&self) -> u64 {
        match self.named {
            // Numbers start at 0 or 1, so a later start means that the first probes were lost.
            Some((lowest, highest)) if self.has_opened => highest + 1 - lowest.min(1),
            Some((lowest, highest)) => highest + 1 - lowest,
            None => self.counted,
        }
    }

    fn finish(self, given: Option<Span>) -> Trace {
        let listed = self.probes_listed();
        let has_clock = self.has_clock == Some(true);
        let interval = if has_clock {
            given
        } else {
            Some(self.interval)
        };
        let mut trace = Trace::from_rows(self.rows, interval);
        let probes = match self.totals {
            Some((sent, received)) if received == trace.arrivals() => sent,
            Some((_, received)) => {
                let note = format!("ping counted {received} replies, but they are not all listed");
                trace.notes.push(note);
                listed
            }
            None => listed,
        };
        trace.lost = probes.saturating_sub(trace.arrivals());
        if !has_clock {
            trace.notes.push(format!(
                "ping gave no clock, so probes are taken to be {} apart (--interval)",
                self.interval
            ));
        }
        trace
    }
}
