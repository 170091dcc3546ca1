//! What a silent host's peers in the mesh add: one that still reaches it shows that it is only cut off.

use super::probing::turns;
use crate::model::diagnosis::{Diagnosis, Finding};
use crate::model::wording::findings;
use crate::time::{Moment, Span};

/// The peers of a host that is down are asked no more often than this.
const WHILE_DOWN: Span = Span::from_secs(1);

#[derive(Clone, Default)]
pub struct Witnesses {
    /// Some peer's report says that it hears the host.
    pub exist: bool,
    pub last_asked: Moment,
    /// When the latest question that found the host alive was asked, in the present silence.
    pub reached: Option<Moment>,
}

impl Witnesses {
    /// They are asked when confirming probes leave, so a dead host's timeout runs as it would without them.
    pub fn next_question(&self, start: Moment, interval: Span, timeout: Span) -> Moment {
        let next = turns(start, interval, timeout).find(|&turn| turn > self.last_asked);
        next.unwrap_or(Moment::NEVER)
    }

    pub fn next_question_while_down(&self, timeout: Span) -> Moment {
        self.last_asked + timeout.max(WHILE_DOWN)
    }

    pub fn finding(&self) -> Option<Finding> {
        let detail = findings::CUT_OFF;
        self.reached
            .map(|_| Finding::new(Diagnosis::CutOff, detail))
    }
}
