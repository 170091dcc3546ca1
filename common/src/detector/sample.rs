//! What a detector learns from.

use crate::time::Span;

/// One arrival, relative to the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sample {
    /// What is learnt. On a lazy stream it is the gap that a scheduled beat would have left.
    pub gap: Span,
    /// The real time since the last arrival. A mistake is a silence longer than the timeout.
    pub silence: Span,
    /// Between the two sends, on the sender's clock.
    pub send_gap: Span,
    /// How many intervals the sender's schedule advanced: more than 1 after a loss or a stall.
    pub slots: u32,
    /// How late the sender woke to send it.
    pub lateness: Span,
}

impl Sample {
    /// A beat of which only the arrival is known.
    pub const fn new(gap: Span) -> Self {
        Self {
            gap,
            silence: gap,
            send_gap: gap,
            slots: 1,
            lateness: Span::ZERO,
        }
    }
}
