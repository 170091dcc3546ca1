//! Zoom, cursor and choice of series, which all charts share.

use std::collections::BTreeSet;

use qualm_common::time::Span;

use super::lists::stepped;

const WINDOWS_S: [u64; 8] = [5, 15, 30, 60, 120, 300, 900, 3_600];

pub struct Charts {
    zoom: usize,
    /// The cursor runs from 0 at the left edge to 1 at the right.
    pub cursor: Option<f64>,
    /// Detectors that are switched off, by their place in the config.
    pub hidden: BTreeSet<usize>,
    /// Whether the CDFs draw the whole fleet beside the chosen nodes.
    pub with_fleet: bool,
}

impl Default for Charts {
    fn default() -> Self {
        Self {
            zoom: 2,
            cursor: None,
            hidden: BTreeSet::new(),
            with_fleet: true,
        }
    }
}

impl Charts {
    pub fn window(&self) -> Span {
        Span::from_secs(WINDOWS_S[self.zoom])
    }

    pub fn zoom_out(&mut self, steps: isize) {
        self.zoom = stepped(Some(self.zoom), steps, WINDOWS_S.len());
    }

    /// The cursor comes in from the edge that it moves away from.
    pub fn move_cursor(&mut self, by: isize, columns: u16) {
        let step = by as f64 / f64::from(columns.max(2) - 1);
        let edge = if by < 0 { 1.0 } else { 0.0 };
        self.cursor = Some(self.cursor.map_or(edge, |at| (at + step).clamp(0.0, 1.0)));
    }

    pub fn toggle_detector(&mut self, index: usize) {
        if !self.hidden.remove(&index) {
            self.hidden.insert(index);
        }
    }
}
