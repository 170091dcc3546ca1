//! The last minute of a node in 30 bytes, which even the largest fleet can afford.

use crate::engine::context::Context;
use crate::engine::liveness::Liveness;
use crate::model::view::STRIP_CELL;
use crate::time::Moment;

const CELLS: u64 = 30;

#[derive(Clone, Copy, Default)]
pub struct Strip {
    /// A ring, by cell number.
    cells: [u8; CELLS as usize],
    newest: u64,
}

fn cell_of(moment: Moment) -> u64 {
    moment.as_micros() / STRIP_CELL.as_micros()
}

impl Strip {
    fn advance(&mut self, to: u64) {
        for cell in (self.newest + 1).max(to.saturating_sub(CELLS))..=to {
            self.cells[(cell % CELLS) as usize] = 0;
        }
        self.newest = self.newest.max(to);
    }

    /// Enters the present silence in every cell that it touches.
    pub fn extend_to_now(&mut self, cx: &Context, liveness: &Liveness) {
        if !liveness.awaits_beats() {
            return;
        }
        let (heard, now) = (liveness.heard(), cx.now);
        let timeout = liveness.verdict_time(cx);
        let last = cell_of(now);
        self.advance(last);
        for cell in cell_of(heard).max(last.saturating_sub(CELLS - 1))..=last {
            let silence = now.min(Moment::ZERO + STRIP_CELL * (cell + 1)).since(heard);
            let percent = (silence * 100).as_micros() / timeout.as_micros().max(1);
            let value = &mut self.cells[(cell % CELLS) as usize];
            *value = (*value).max(percent.clamp(1, 255) as u8);
        }
    }

    /// Raises every cell from `since` to `now` to this percentage, for a node that has no beats.
    pub fn fill(&mut self, since: Moment, now: Moment, percent: u8) {
        let last = cell_of(now);
        self.advance(last);
        for cell in cell_of(since).max(last.saturating_sub(CELLS - 1))..=last {
            let value = &mut self.cells[(cell % CELLS) as usize];
            *value = percent.max(*value);
        }
    }

    /// Oldest first.
    pub fn cells(mut self, now: Moment) -> [u8; CELLS as usize] {
        self.advance(cell_of(now));
        self.cells.rotate_left(((self.newest + 1) % CELLS) as usize);
        self.cells
    }
}
