//! The playhead: where in the recording the viewer is, and how fast it moves.

use std::ops::RangeInclusive;
use std::time::Instant;

use qualm_common::time::{Moment, Span};

use crate::base::observed::{Steer, Timeline};
use crate::recording::Log;

pub const SPEEDS: RangeInclusive<f64> = 0.01..=10_000.0;

pub struct Dial {
    /// Where the monitor ran. Playing skips the breaks between.
    parts: Vec<(Moment, Moment)>,
    timeline: Timeline,
    turned: Instant,
    shown: Moment,
    pub is_provisional: bool,
}

impl Dial {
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
            turned: Instant::now(),
            shown: start,
            is_provisional: false,
        }
    }

    fn turn(&mut self) {
        let since = std::mem::replace(&mut self.turned, Instant::now());
        let timeline = &mut self.timeline;
        if timeline.paused {
            return;
        }
        let now = timeline.now + Span::from(self.turned - since).scaled(timeline.speed);
        let part = self.parts.iter().find(|&&(_, end)| now < end);
        timeline.now = part.map_or(timeline.end, |&(start, _)| now.max(start));
        timeline.paused = part.is_none();
    }

    pub fn timeline(&mut self) -> Timeline {
        self.turn();
        self.timeline.clone()
    }

    /// The moment that views are of.
    pub fn shown(&self) -> Moment {
        self.shown
    }

    pub fn show_now(&mut self) {
        self.turn();
        self.shown = self.timeline.now;
    }

    pub fn steer(&mut self, steer: Steer) {
        self.turn();
        let timeline = &mut self.timeline;
        match steer {
            Steer::Pause(paused) => timeline.paused = paused,
            Steer::Speed(speed) => timeline.speed = speed.max(*SPEEDS.start()).min(*SPEEDS.end()),
            Steer::Seek(to) => timeline.now = to.clamp(timeline.start, timeline.end),
        }
        self.shown = timeline.now;
    }
}
