//! Turns the times of two messages into what two heartbeats would have shown.

use crate::detector::Sample;
use crate::time::Span;

/// The gap that two heartbeats would have shown, had they travelled as two messages did.
///
/// This is the paper's s = Δ + l·Δ + (Δr − Δs), where `lost` is l. The paper leaves out the
/// sender's own stalls, and would read one as a normal gap. A live sender is never quiet for
/// longer than (1 + l)·Δ, so here any time past that stays in the sample.
pub fn gap(interval: Span, lost: u64, received_apart: Span, sent_apart: Span) -> Span {
    received_apart + (interval * lost.saturating_add(1) - sent_apart)
}

/// Two messages as if they had been beats: an interval apart for each, or further after a stall.
pub(crate) fn sample(interval: Span, lost: u64, received_apart: Span, sent_apart: Span) -> Sample {
    let mut sample = Sample::new(received_apart);
    sample.gap = gap(interval, lost, received_apart, sent_apart);
    sample.send_gap = sent_apart.max(interval * lost.saturating_add(1));
    let slots = sample.send_gap.as_micros() / interval.as_micros().max(1);
    sample.slots = u32::try_from(slots).unwrap_or(u32::MAX).max(1);
    sample
}
