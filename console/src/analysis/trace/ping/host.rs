//! One host's probes, over all its runs, and whether they agree with the tool's own totals.

use anyhow::{Result, bail};
use qualm_common::text::counted;
use qualm_common::time::Span;

use super::line::Totals;
use super::stamp::Stamp;
use super::timing::{self, Reply};
use crate::analysis::trace::beats::Trace;
use crate::analysis::trace::lines::FORMATS;

/// A number further back than this is a wrap after a long outage, and not a late reply.
const LATEST_REPLY: u16 = 4_096;

#[derive(Default)]
struct Run {
    /// Where its replies start among the host's.
    first_reply: usize,
    /// The lowest and highest probes that lines have named.
    named: Option<(u64, u64)>,
    /// How many probes there were by the count of lines, for Windows, which names none.
    counted: u64,
    icmp_errors: u64,
    /// Sentences since the last reply, in a language whose words for a loss are not known.
    doubtful: u64,
    has_opened: bool,
    is_closed: bool,
    totals: Option<(Totals, u32)>,
}

impl Run {
    fn listed(&self) -> u64 {
        self.named
            .map_or(self.counted, |(_, highest)| highest + 1 - self.first())
    }

    fn first(&self) -> u64 {
        match self.named {
            // Numbers start at 0 or 1, so a later start means that the first probes were lost.
            Some((lowest, _)) if self.has_opened => lowest.min(1),
            Some((lowest, _)) => lowest,
            None => 1,
        }
    }
}

#[derive(Default)]
pub struct Host {
    pub name: Option<String>,
    /// It has replied from the address that was pinged, which a broadcast address never does.
    pub has_own_reply: bool,
    replies: Vec<Reply>,
    run: Run,
    runs: u32,
    /// The probes of the runs that have ended, and the number that follows theirs.
    probes: u64,
    next_seq: Option<u64>,
    waits: bool,
    guessed: u64,
    /// How many runs disagree with their totals, and how the first does.
    disagreements: Option<(u64, String)>,
    /// A line of totals that counts replies of which none is listed.
    unlisted: Option<u32>,
}

impl Host {
    pub fn has_opened(&self) -> bool {
        self.run.has_opened && !self.run.is_closed
    }

    pub fn is_running(&self) -> bool {
        !self.run.is_closed && (self.run.has_opened || self.run.listed() > 0)
    }

    /// Whether its lines are those of Windows, or may yet be.
    pub fn is_unnumbered(&self) -> bool {
        self.run.named.is_none()
    }

    pub fn has_listed(&self) -> bool {
        self.run.listed() > 0 && self.run.totals.is_none()
    }

    pub fn is_next(&self, seq: u16) -> bool {
        let next = self.run.named.map_or(1, |(_, highest)| highest + 1);
        self.is_running() && next as u16 == seq
    }

    pub fn open(&mut self) {
        self.end_run();
        self.run.has_opened = true;
    }

    pub fn close(&mut self) {
        self.run.is_closed = true;
    }

    pub fn take_totals(&mut self, totals: Totals, line: u32) {
        // A log of nothing but totals has a run for each.
        if self.run.totals.is_some() {
            self.end_run();
        }
        (self.run.totals, self.run.is_closed) = (Some((totals, line)), true);
    }

    /// Extends a 16-bit sequence number past each wrap.
    fn extend(&self, seq: u16) -> u64 {
        let (_, highest) = self.run.named.unwrap_or((seq.into(), seq.into()));
        let behind = (highest as u16).wrapping_sub(seq);
        match highest.checked_sub(behind.into()) {
            Some(earlier) if behind <= LATEST_REPLY => earlier,
            _ => highest + u64::from(seq.wrapping_sub(highest as u16)),
        }
    }

    /// Whether a new run has begun with no opening line, as in a log that `grep` has been through.
    fn starts_over(&self, seq: u16) -> bool {
        let Some((_, highest)) = self.run.named else {
            return false;
        };
        let (extended, recent) = (
            self.extend(seq),
            self.replies[self.run.first_reply..].iter().rev(),
        );
        let is_far = (LATEST_REPLY..u16::MAX - LATEST_REPLY).contains(&(highest as u16));
        let is_answered = || {
            recent
                .take(2 * usize::from(LATEST_REPLY))
                .any(|it| it.seq == extended)
        };
        (seq <= 1 && is_far) || (extended <= highest && is_answered())
    }

    /// One run cannot have both numbered replies and counted ones, since their places would clash.
    fn is_of_another_tool(&self, seq: Option<u16>) -> bool {
        match seq {
            Some(_) => self.is_unnumbered() && self.replies.len() > self.run.first_reply,
            None => !self.is_unnumbered(),
        }
    }

    /// Takes a probe, which has a number unless it is Windows's, and gives its place in the run.
    pub fn probe(&mut self, seq: Option<u16>, is_duplicate: bool) -> u64 {
        let is_over = || self.run.is_closed || seq.is_some_and(|seq| self.starts_over(seq));
        if (!is_duplicate && is_over()) || self.is_of_another_tool(seq) {
            self.end_run();
        }
        let Some(seq) = seq.map(|seq| self.extend(seq)) else {
            // A sentence between two probes is taken for a loss.
            self.count_doubtful();
            self.run.counted += 1;
            self.waits = true;
            return self.run.counted;
        };
        let (lowest, highest) = self.run.named.unwrap_or((seq, seq));
        self.run.named = Some((lowest.min(seq), highest.max(seq)));
        seq
    }

    fn count_doubtful(&mut self) {
        let doubtful = std::mem::take(&mut self.run.doubtful);
        (self.run.counted, self.guessed) = (self.run.counted + doubtful, self.guessed + doubtful);
    }

    pub fn take_loss(&mut self, is_icmp_error: bool) {
        self.probe(None, false);
        self.run.icmp_errors += u64::from(is_icmp_error);
    }

    pub fn take_sentence(&mut self) {
        self.run.doubtful += u64::from(self.is_running());
    }

    pub fn take_reply(&mut self, seq: u64, round_trip: i64, stamp: Option<Stamp>, line: u32) {
        let run = self.runs;
        self.replies.push(Reply {
            seq,
            run,
            round_trip,
            stamp,
            line,
        });
    }

    fn end_run(&mut self) {
        let counted = self.run.counted + self.run.doubtful;
        if self.run.totals.is_some_and(|(it, _)| it.sent == counted) && self.is_unnumbered() {
            self.count_doubtful();
        }
        let first_reply = self.replies.len();
        let run = std::mem::replace(
            &mut self.run,
            Run {
                first_reply,
                ..Run::default()
            },
        );
        let replies = &mut self.replies[run.first_reply..];
        let mut answered = Vec::from_iter(replies.iter().map(|it| it.seq));
        answered.sort_unstable();
        answered.dedup();
        let (listed, answered) = (run.listed(), answered.len() as u64);
        let mut probes = listed;
        if let Some((Totals { sent, received }, line)) = run.totals {
            // In another language, a line that was taken for a loss may be an ICMP error.
            let errors = if self.guessed > 0 {
                listed - answered
            } else {
                run.icmp_errors
            };
            // Unix lists no lost probes, and Windows lists them all but the one that Ctrl-C cuts short.
            let most = if run.counted > 0 {
                listed + 1
            } else {
                u32::MAX.into()
            };
            if (answered..=answered + errors).contains(&received) && (listed..=most).contains(&sent)
            {
                probes = sent;
            } else if answered == 0 && received > errors {
                self.unlisted.get_or_insert(line);
                probes = 0;
            } else {
                let how = format!(
                    "line {line} counts {sent} sent and {received} received, but {listed} and {answered} were read"
                );
                self.disagreements.get_or_insert((0, how)).0 += 1;
            }
        }
        if probes > 0 {
            let start = self.next_seq.unwrap_or(run.first());
            (replies.iter_mut()).for_each(|it| it.seq = it.seq.saturating_sub(run.first()) + start);
            (self.next_seq, self.runs) = (Some(start + probes), self.runs + 1);
            self.probes += probes;
        }
    }

    /// None if no probe of it was recognised.
    pub fn finish(&mut self, interval: Option<Span>) -> Result<Option<Trace>> {
        self.end_run();
        match (self.unlisted, self.probes) {
            (Some(line), _) if self.replies.is_empty() => bail!(
                "line {line}: it counts replies that are not listed, as after -q, or not in a known form. \
                 qualm reads {FORMATS}"
            ),
            (_, 0) => return Ok(None),
            _ => {}
        }
        let mut trace = timing::trace(&self.replies, self.waits, interval)?;
        trace.lost = self.probes.saturating_sub(trace.arrivals());
        let notes = &mut trace.notes;
        if let Some((runs, how)) = &self.disagreements {
            let more =
                (*runs > 1).then(|| format!(", and so for {}", counted(runs - 1, "more run")));
            notes.push(format!(
                "the file's totals disagree with its lines: {how}{}",
                more.unwrap_or_default()
            ));
        }
        let left_out = |line| {
            format!("line {line} counts replies that are not listed, so such runs are left out")
        };
        notes.extend(self.unlisted.map(left_out));
        if self.guessed > 0 {
            let lines = counted(self.guessed, "line");
            notes.push(format!(
                "{lines} in unknown words stood where a reply was due, and count as lost"
            ));
        }
        if self.runs > 1 {
            notes.push(format!(
                "its {} runs are joined, and a pause between two is no outage",
                self.runs
            ));
        }
        Ok(Some(trace))
    }
}
