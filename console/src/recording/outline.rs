//! What one pass over the frames tells: runs, checkpoints, clocks, and what is missing.
//!
//! Each run of the monitor counts time from its own start. The *timeline* lays runs one after
//! another as the wall clock had them, and agrees with the first run's own time.

use std::ops::RangeInclusive;
use std::sync::Arc;

use anyhow::Result;
use qualm_common::model::event::WallTime;
use qualm_common::time::{Moment, Span};

use super::format::Frame;
use super::gap::Gap;
use super::scan::{Damage, FoundBlock, Position, Scanner, Segment};

const MAX_WARNINGS: usize = 20;
/// A running monitor writes a block every 2 s, so a last block this young may well be followed.
const GROWING_WITHIN_MS: u64 = 5_000;
/// A clock that was years out must not leave a void of years between two runs.
const LONGEST_BREAK: Span = Span::from_secs(400 * 86_400);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Run {
    pub position: Position,
    /// This is added to the run's own moments to give the timeline's.
    pub shift: Span,
    /// Both `start` and `end` are on the timeline.
    pub start: Moment,
    pub end: Moment,
}

/// A place from which reading can start: a checkpoint, or what is left of a run's beginning.
#[derive(Clone, Copy, Debug, Default)]
pub struct SeekPoint {
    pub position: Position,
    pub at: Moment,
    pub bytes_before: u64,
}

#[derive(Default)]
pub struct Outline {
    pub runs: Vec<Run>,
    pub seek_points: Vec<SeekPoint>,
    /// The wall clock at the start of each run, and after each step.
    clocks: Vec<(Moment, WallTime)>,
    pub bytes: u64,
    /// What is missing, with its place on the timeline.
    pub gaps: Vec<(RangeInclusive<Moment>, Gap)>,
    /// Whether more is missing than the ends of runs.
    pub is_damaged: bool,
    /// Whether the first run began before its first block here.
    pub lacks_start: bool,
    /// Whether a monitor seems to be writing it still.
    pub is_growing: bool,
    /// Whether a hub wrote it.
    pub is_history: bool,
    pub warnings: Vec<String>,
    unlisted_warnings: usize,
}

impl Outline {
    /// `now` is when the segments were listed, unless they are a copy that cannot grow.
    pub fn of(segments: &Arc<[Segment]>, now: Option<WallTime>) -> Result<Self> {
        let mut outline = Self::default();
        let mut scanner = Scanner::new(segments.clone(), Position::default());
        let (mut previous, mut unread): (Option<Frame>, _) = (None, 0);
        loop {
            let found = scanner.next_block()?;
            let next = found.as_ref().map(|found| found.frame);
            let reached = found
                .as_ref()
                .map_or(segments.len(), |found| found.position.segment);
            // A run that could write nothing at all leaves an empty segment.
            let mut skipped = segments.get(unread..reached).into_iter().flatten();
            let is_unwritten = skipped.any(|segment| segment.length == 0);
            let (damage, mut from, mut to) = (scanner.take_damage(), outline.end(), Moment::NEVER);
            if let Some(found) = &found {
                to = outline.add(found, previous);
            } else if let (Some(last), Some(now)) = (previous, now) {
                let age_ms = now.0.abs_diff(last.time_at(last.last).0);
                outline.is_growing = last.is_continued && age_ms < GROWING_WITHIN_MS;
            }
            if previous.is_none() {
                outline.lacks_start = next.is_some_and(|first| first.number > 0);
                from = Moment::ZERO;
            }
            let cause = Loss::between(previous, next, damage, is_unwritten);
            if let Some(loss) = cause.filter(|_| !outline.is_growing) {
                let gap = Gap {
                    from: previous.map(|frame| frame.time_at(frame.last)),
                    to: next.map(|frame| frame.time_at(frame.first)),
                };
                outline.gaps.push((from..=to, gap));
                outline.note_loss(segments, loss, gap);
            }
            if found.is_none() {
                break;
            }
            (previous, unread) = (next, reached + 1);
        }
        if outline.unlisted_warnings > 0 {
            let more = format!("{} more parts are missing", outline.unlisted_warnings);
            outline.warnings.push(more);
        }
        Ok(outline)
    }

    /// Gives the block's start on the timeline.
    fn add(
        &mut self,
        &FoundBlock { frame, position }: &FoundBlock,
        previous: Option<Frame>,
    ) -> Moment {
        let starts_run = !previous.is_some_and(|previous| is_same_run(&previous, &frame));
        if starts_run {
            self.start_run(&frame, position);
        }
        let Some(run) = self.runs.last_mut() else {
            return Moment::ZERO;
        };
        let at = (frame.first + run.shift).max(run.end);
        run.end = run.end.max(frame.last + run.shift);
        if starts_run || frame.opens_with_checkpoint {
            let bytes_before = self.bytes;
            self.seek_points.push(SeekPoint {
                position,
                at,
                bytes_before,
            });
        }
        if starts_run || previous.is_some_and(|previous| previous.epoch != frame.epoch) {
            self.clocks.push((at, frame.time_at(frame.first)));
        }
        self.is_history |= frame.is_history;
        self.bytes += Frame::SIZE as u64 + u64::from(frame.length);
        at
    }

    fn start_run(&mut self, frame: &Frame, position: Position) {
        let shift = self.runs.last().map_or(Span::ZERO, |before| {
            let away_ms = (frame.time_at(frame.first).0).saturating_sub(self.time_at(before.end).0);
            let away = Span::from_millis(away_ms.max(1) as u64).min(LONGEST_BREAK);
            (before.end + away).since(frame.first)
        });
        let start = frame.first + shift;
        self.runs.push(Run {
            position,
            shift,
            start,
            end: start,
        });
    }

    fn note_loss(&mut self, segments: &[Segment], loss: Loss, gap: Gap) {
        self.is_damaged |= !matches!(loss, Loss::Unclosed);
        if self.warnings.len() == MAX_WARNINGS {
            self.unlisted_warnings += 1;
            return;
        }
        self.warnings.push(match loss {
            Loss::Damaged(Damage { start, bytes }) => format!(
                "{} is torn or damaged at byte {}, for {bytes} bytes: {gap}",
                segments[start.segment].path.display(),
                start.offset
            ),
            Loss::Unwritten => {
                format!("{gap}: the disk was full or too slow, or a segment was removed")
            }
            Loss::Unclosed => {
                format!(
                    "{gap}: the {} could not write, or did not stop in good order",
                    self.writer()
                )
            }
        });
    }

    pub fn writer(&self) -> &'static str {
        if self.is_history { "hub" } else { "monitor" }
    }

    pub fn start(&self) -> Moment {
        self.runs.first().map_or(Moment::ZERO, |run| run.start)
    }

    pub fn end(&self) -> Moment {
        self.runs.last().map_or(Moment::ZERO, |run| run.end)
    }

    /// The index of the run that holds this block.
    pub fn run_of(&self, position: Position) -> usize {
        let begun = self.runs.partition_point(|run| run.position <= position);
        begun.saturating_sub(1)
    }

    /// The run that was under way at `at`, or had last been.
    pub fn run_at(&self, at: Moment) -> Run {
        let run = latest(&self.runs, |run| run.start <= at);
        run.copied().unwrap_or_default()
    }

    /// The last seek point at or before `at`, or else the first.
    pub fn seek_point_before(&self, at: Moment) -> SeekPoint {
        let point = latest(&self.seek_points, |point| point.at <= at);
        point.copied().unwrap_or_default()
    }

    /// The earliest seek point that lies within `bytes` of the one before `at`.
    pub fn seek_point_within(&self, bytes: u64, at: Moment) -> SeekPoint {
        let least = self
            .seek_point_before(at)
            .bytes_before
            .saturating_sub(bytes);
        let index = self
            .seek_points
            .partition_point(|point| point.bytes_before < least);
        self.seek_points.get(index).copied().unwrap_or_default()
    }

    pub fn time_at(&self, at: Moment) -> WallTime {
        let clock = latest(&self.clocks, |&(from, _)| from <= at);
        clock.map_or(WallTime(0), |&(from, time)| time.carried(from, at))
    }

    /// The first moment at which the wall clock had reached `time`.
    pub fn moment_of(&self, time: WallTime) -> Moment {
        let ends = self.clocks.iter().skip(1).map(|&(from, _)| from);
        let stretches = self.clocks.iter().zip(ends.chain([Moment::NEVER]));
        let mut reached = stretches.filter_map(|(&(from, then), end)| {
            let ahead = Span::from_millis(time.0.saturating_sub(then.0).max(0) as u64);
            // Wall times are whole milliseconds, so their moments are too.
            let at = Moment::from_micros(from.as_micros() / 1_000 * 1_000) + ahead;
            (at < end).then_some(at)
        });
        reached.next().unwrap_or(Moment::NEVER)
    }
}

enum Loss {
    Damaged(Damage),
    Unwritten,
    Unclosed,
}

impl Loss {
    fn between(
        before: Option<Frame>,
        after: Option<Frame>,
        damage: Option<Damage>,
        is_unwritten: bool,
    ) -> Option<Self> {
        let (lacks_blocks, is_unclosed) = match (before, after) {
            (Some(before), Some(after)) if is_same_run(&before, &after) => {
                (after.number - before.number > 1, false)
            }
            (Some(before), _) => (
                is_unwritten || after.is_some_and(|after| after.number > 0),
                // A hub that was killed fills in what it lost, up to the millisecond.
                before.is_continued
                    && after.is_none_or(|after| {
                        !after.is_history
                            || after.time_at(after.first) != before.time_at(before.last)
                    }),
            ),
            (None, _) => (
                is_unwritten || after.is_some_and(|after| after.follows_loss),
                false,
            ),
        };
        let unwritten = lacks_blocks.then_some(Self::Unwritten);
        damage
            .map(Self::Damaged)
            .or(unwritten)
            .or(is_unclosed.then_some(Self::Unclosed))
    }
}

fn is_same_run(before: &Frame, after: &Frame) -> bool {
    before.run == after.run && before.number < after.number
}

/// The last item that has begun, or else the first.
fn latest<T>(items: &[T], has_begun: impl FnMut(&T) -> bool) -> Option<&T> {
    items.get(items.partition_point(has_begun).saturating_sub(1))
}
