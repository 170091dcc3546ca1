//! Gillen's guard: a monitor that stalled or overflowed accuses nobody until they have had a fair chance.

use super::context::Context;
use crate::model::cause::{Evidence, Incident};
use crate::model::event::{Event, EventKind};
use crate::text::rounded_ms;
use crate::time::{Moment, Span};

/// Holds that go on for longer make the monitor blind.
pub const BLIND_AFTER: Span = Span::from_secs(5);
/// One stall counts at most this much toward blindness, so that an hour's sleep is only a stall.
const LONG_STALL: Span = Span::from_secs(1);

#[derive(Clone, Default)]
pub struct Guard {
    /// Silence counts only from here: the end of the last stall or overflow.
    pub fair_from: Moment,
    pub stalls: u64,
    pub stalled: Span,
    pub dropped: u64,
    /// The parts of long stalls that do not count toward blindness.
    asleep: Span,
    /// On the waking clock: the end of the first hold in the current run of them.
    troubled_since: Moment,
    /// Another hold before this belongs to the same run.
    calm_at: Moment,
    blind: bool,
}

impl Guard {
    /// `fair_from` on a clock that skips long stalls.
    pub fn waking_fair_from(&self) -> Moment {
        self.fair_from - self.asleep
    }

    pub fn is_holding(&self, now: Moment) -> bool {
        now < self.calm_at
    }

    pub fn is_blind(&self) -> bool {
        self.blind
    }

    pub fn sight_returns(&self) -> Moment {
        if self.blind {
            self.calm_at
        } else {
            Moment::NEVER
        }
    }
}

impl Context {
    /// `dropped` is given for an overflow, and not for a stall.
    pub fn hold(&mut self, until: Moment, dropped: Option<u64>) {
        let guard = &mut self.guard;
        let length = until.since(self.now.max(guard.fair_from));
        let continues = guard.is_holding(self.now);
        guard.fair_from = guard.fair_from.max(until).max(self.now);
        guard.asleep += length - LONG_STALL;
        guard.calm_at = guard.fair_from + (self.settings.stall_after * 10).min(LONG_STALL);
        match dropped {
            Some(count) => guard.dropped = guard.dropped.saturating_add(count),
            None => {
                guard.stalls += 1;
                guard.stalled += length;
            }
        }
        if !continues {
            guard.troubled_since = guard.waking_fair_from();
        }
        let goes_blind =
            !guard.blind && guard.waking_fair_from().since(guard.troubled_since) > BLIND_AFTER;
        if !continues || length > LONG_STALL {
            self.tell_hold(length, dropped);
        }
        if goes_blind {
            self.guard.blind = true;
            let detail = format!("the monitor has kept stalling or overflowing for {BLIND_AFTER}");
            self.explain(EventKind::Blind, detail);
        }
    }

    pub fn regain_sight(&mut self) {
        self.guard.blind = false;
        self.tell(self.event(EventKind::Sighted));
    }

    fn tell_hold(&mut self, length: Span, dropped: Option<u64>) {
        let length_ms = length.as_millis_f64();
        let evidence = Evidence {
            gap_ms: length_ms,
            returned: true,
            observer_stall_ms: if dropped.is_none() { length_ms } else { 0.0 },
            observer_drops: dropped.unwrap_or(0),
            ..Evidence::default()
        };
        let detail = match dropped {
            Some(count) => format!("the monitor's socket dropped {count} datagrams"),
            None => format!("the monitor stalled for {}", rounded_ms(length_ms)),
        };
        self.tell(Event {
            silence_ms: Some(length_ms),
            detail: Some(detail),
            ..self.event(EventKind::Stall)
        });
        self.file_incident(Incident {
            node: None,
            time: self.wall_time(),
            t_ms: self.now.as_millis_f64(),
            heard_ms: self.now.as_millis_f64(),
            silence_ms: length_ms,
            cause: crate::model::cause::Cause::Observer,
            down: false,
            injected: false,
            evidence,
        });
    }
}
