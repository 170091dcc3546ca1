//! The playhead: where in the recording the viewer is, and how fast it moves.

use std::ops::RangeInclusive;
use std::time::Instant;

use qualm_common::time::{Moment, Span};

use crate::base::observed::{Steer, Timeline};
use crate::recording::Log;

pub const SPEEDS: RangeInclusive<f64> = 0.01..=10_000.0;

pub struct Playhead {
    /// The stretches in which the monitor ran. Playing skips the breaks between them.
    parts: Vec<(Moment, Moment)>,
    timeline: Timeline,
    advanced: Instant,
    /// The moment that the views show.
    pub shown: Moment,
    pub is_provisional: bool,
}

impl Playhead {
    pub fn over(log: &Log) -> Self {
        let (start, end) = log.extent();
        Self {
            parts: log.parts().collect(),
            timeline: Timeline {
                start,
                end,
                now: start,
                speed: 1.0,
                seekable: true,
                ..Timeline::default()
            },
            advanced: Instant::now(),
            shown: start,
            is_provisional: false,
        }
    }

    fn advance(&mut self) {
        let since = std::mem::replace(&mut self.advanced, Instant::now());
        let timeline = &mut self.timeline;
        if timeline.paused {
            return;
        }
        let now = timeline.now + Span::from(self.advanced - since).scaled(timeline.speed);
        let part = self.parts.iter().find(|&&(_, end)| now < end);
        timeline.now = part.map_or(timeline.end, |&(start, _)| now.max(start));
        timeline.paused = part.is_none();
    }

    pub fn timeline(&mut self) -> Timeline {
        self.advance();
        self.timeline.clone()
    }

    pub fn show_now(&mut self) {
        self.advance();
        self.shown = self.timeline.now;
    }

    pub fn steer(&mut self, steer: Steer) {
        self.advance();
        let timeline = &mut self.timeline;
        match steer {
            Steer::Pause(paused) => timeline.paused = paused,
            Steer::Speed(speed) => timeline.speed = speed.max(*SPEEDS.start()).min(*SPEEDS.end()),
            Steer::Seek(to) => timeline.now = to.clamp(timeline.start, timeline.end),
        }
        self.shown = timeline.now;
    }
}
