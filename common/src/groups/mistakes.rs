//! Section 7.2 of the paper: a group's own mistakes.

use crate::model::view::GroupQos;
use crate::time::{Moment, Span};

/// A time of doubt counts as a mistake once it is over, since until then the nodes may really be gone.
#[derive(Clone, Debug)]
pub(super) struct Mistakes {
    opened: Moment,
    doubt: Doubt,
    count: u64,
    mistaken: Span,
}

#[derive(Clone, Copy, Debug)]
enum Doubt {
    None,
    Since(Moment),
    Excused,
}

impl Mistakes {
    pub fn new(now: Moment) -> Self {
        Self {
            opened: now,
            doubt: Doubt::None,
            count: 0,
            mistaken: Span::ZERO,
        }
    }

    /// `wrong` is whether the group is untrusted although, as far as is known, it should not be.
    pub fn note(&mut self, now: Moment, wrong: bool) {
        match (self.doubt, wrong) {
            (Doubt::None, true) => self.doubt = Doubt::Since(now),
            (_, true) => {}
            (Doubt::Since(began), false) if now > began => {
                self.count += 1;
                self.mistaken += now.since(began);
                self.doubt = Doubt::None;
            }
            (_, false) => self.doubt = Doubt::None,
        }
    }

    pub fn excuse(&mut self) {
        if let Doubt::Since(_) = self.doubt {
            self.doubt = Doubt::Excused;
        }
    }

    pub fn qos(&self, now: Moment, detection: Option<Span>) -> GroupQos {
        let watched = now.since(self.opened).as_secs_f64().max(1e-6);
        GroupQos {
            detection_ms: detection.map(Span::as_millis_f64),
            mistakes: self.count,
            mistakes_per_hour: self.count as f64 * 3_600.0 / watched,
            mistake_ms: (self.mistaken / self.count).as_millis_f64(),
            accuracy: (1.0 - self.mistaken.as_secs_f64() / watched).max(0.0),
        }
    }
}
