//! Radio networks deliver in frames, so gaps bunch at a few lengths. A wait between two buys nothing.

use super::curve::greater;

const GAPS: usize = 32;
/// With fewer recent gaps beyond a timeout, an empty stretch before it is only the thin tail.
const MIN_GAPS_BEYOND: u32 = 3;
/// A timeout stays this many intervals beyond a bunch.
const MARGIN: f32 = 0.03;

/// The latest gaps, in intervals.
#[derive(Clone, Debug)]
pub struct GapBunches {
    gaps: [f32; GAPS],
    next: usize,
}

impl GapBunches {
    pub const NEW: Self = Self {
        gaps: [1.0; GAPS],
        next: 0,
    };

    pub fn learn(&mut self, gap: f32) {
        self.gaps[self.next] = gap;
        self.next = (self.next + 1) % GAPS;
    }

    /// Pulls a timeout back to just past the last gap that it covers. It keeps timeouts in order.
    pub fn trim(&self, timeout: f32) -> f32 {
        let beyond: u32 = self.gaps.iter().map(|&gap| u32::from(gap > timeout)).sum();
        if beyond < MIN_GAPS_BEYOND {
            return timeout;
        }
        let covered = self
            .gaps
            .iter()
            .map(|&gap| if gap <= timeout { gap } else { 0.0 });
        timeout.min(covered.fold(0.0, greater) + MARGIN)
    }
}
