//! What an agent's idle TCP connection adds to its silence. It is only ever extra evidence.
//!
//! A firewall can close or reset a connection too, so an end of it only starts probes. A byte on
//! it is acknowledged by the agent's kernel, even while the agent itself is stopped.

use crate::engine::context::Context;
use crate::model::diagnosis::{Diagnosis, Finding};
use crate::model::input::LifelineNews;
use crate::model::wording::findings;
use crate::time::{Moment, Span};

/// So many probes follow the end of the connection, a round trip apart.
const PROBES: u8 = 3;
const SHORTEST_WAIT: Span = Span::from_millis(21);
/// Linux holds an acknowledgement back for about 40 ms.
const DELAYED_ACK: Span = Span::from_millis(70);
/// The least and the most time between bytes. A stopped agent's buffer has room for a week of them.
const BYTES_APART: (Span, Span) = (Span::from_millis(500), Span::from_secs(5));
/// After this long TCP has backed off so far that a new connection is the quicker way.
const STUCK_AFTER: Span = Span::from_secs(1);

/// What has been learnt during the present silence.
#[derive(Clone, Copy, PartialEq)]
enum Sign {
    Exited,
    KernelAnswers,
    AgentAnswers,
    NothingAnswers,
    WasReset,
}

#[derive(Clone, Copy, Default)]
enum Byte {
    #[default]
    None,
    Queued,
    Sent(Moment),
    Settled(Moment),
}

/// The probes that follow the end of the connection.
#[derive(Clone, Copy)]
struct Ending {
    is_orderly: bool,
    began: Moment,
    probes: u8,
    /// This is `NEVER` while a probe waits to leave. Each wait runs from when the last one did,
    /// so that a monitor which is slow to send them still gives them their time.
    next: Moment,
    has_beaten: bool,
}

/// What the lifeline needs to have sent.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    Probe,
    Byte,
}

/// The silence that the lifeline is to explain.
#[derive(Clone, Copy)]
pub struct Silence {
    /// When a beat became overdue, or will.
    pub overdue: Moment,
    pub round_trip: Span,
    pub is_down: bool,
}

#[derive(Clone, Default)]
pub struct Lifeline {
    is_open: bool,
    byte: Byte,
    ending: Option<Ending>,
    sign: Option<Sign>,
}

impl Lifeline {
    fn new(is_open: bool) -> Self {
        Self {
            is_open,
            ..Self::default()
        }
    }

    /// What was found of the silence stands until a beat ends it.
    pub fn change_session(&mut self, is_open: bool) {
        *self = Self {
            sign: self.sign,
            ..Self::new(is_open)
        };
    }

    pub fn is_open(&self) -> bool {
        self.is_open
    }

    pub fn has_exited(&self) -> bool {
        self.sign == Some(Sign::Exited)
    }

    pub fn finding(&self) -> Finding {
        let Some(sign) = self.sign else {
            return Finding::default();
        };
        let (diagnosis, detail) = match sign {
            Sign::Exited => (Some(Diagnosis::Exited), findings::AGENT_EXITED),
            Sign::KernelAnswers => (Some(Diagnosis::Stalled), findings::ONLY_KERNEL_ANSWERS),
            Sign::NothingAnswers => (Some(Diagnosis::Unreachable), findings::NOTHING_ANSWERS),
            Sign::AgentAnswers => (None, findings::ONLY_DATAGRAMS_LOST),
            Sign::WasReset => (None, findings::LIFELINE_RESET),
        };
        Finding::new(diagnosis, detail)
    }

    /// Takes up what an earlier run, or a checkpoint, had found.
    pub fn recall(&mut self, diagnosis: Option<Diagnosis>) {
        self.sign = match diagnosis {
            Some(Diagnosis::Exited) => Some(Sign::Exited),
            Some(Diagnosis::Stalled) => Some(Sign::KernelAnswers),
            Some(Diagnosis::Unreachable) => Some(Sign::NothingAnswers),
            _ => None,
        };
    }

    pub fn hear(&mut self, now: Moment, news: LifelineNews) {
        match news {
            LifelineNews::Opened => self.change_session(true),
            LifelineNews::Acknowledged | LifelineNews::Answered => {
                // A byte from an earlier silence says nothing of this one.
                if !matches!(self.byte, Byte::None) {
                    self.byte = Byte::Settled(now);
                    self.sign = Some(match news {
                        LifelineNews::Answered => Sign::AgentAnswers,
                        _ => Sign::KernelAnswers,
                    });
                }
            }
            LifelineNews::TimedOut => (self.is_open, self.byte) = (false, Byte::None),
            LifelineNews::Closed | LifelineNews::Reset => {
                self.is_open = false;
                self.byte = Byte::None;
                let is_orderly = news == LifelineNews::Closed;
                self.sign = (!is_orderly).then_some(Sign::WasReset);
                self.ending = Some(Ending {
                    is_orderly,
                    began: now,
                    probes: 0,
                    next: now,
                    has_beaten: false,
                });
            }
        }
    }

    /// Gives true if the connection is stuck and must be dropped.
    #[inline]
    pub fn hear_beat(&mut self, now: Moment, interval: Span) -> bool {
        self.sign = None;
        self.ending.take_if(|ending| ending.has_beaten);
        // One beat may have been under way when the agent died, so the next has to be missed too.
        if let Some(ending) = &mut self.ending {
            ending.has_beaten = true;
            ending.probes = 0;
            ending.next = now + interval * 5 / 4;
        }
        match self.byte {
            Byte::Sent(sent) if now.since(sent) > STUCK_AFTER => {
                *self = Self::new(false);
                return true;
            }
            Byte::Sent(_) => {}
            _ => self.byte = Byte::None,
        }
        false
    }

    pub fn hear_answer(&mut self, probe_sent: Moment) {
        self.ending.take_if(|ending| probe_sent >= ending.began);
    }

    /// Forgets the present silence, which has another explanation.
    pub fn forget_silence(&mut self) {
        *self = Self::new(self.is_open);
    }

    #[inline]
    pub fn is_idle(&self) -> bool {
        !self.is_open && self.ending.is_none()
    }

    pub fn next_deadline(&self, silence: Silence) -> Moment {
        let probe = self.ending.map_or(Moment::NEVER, |ending| ending.next);
        probe
            .min(self.byte_at(silence))
            .min(self.gives_up_at(silence))
    }

    fn byte_at(&self, silence: Silence) -> Moment {
        match self.byte {
            Byte::None if self.is_open => silence.overdue,
            Byte::Settled(at) => {
                let apart = (at.since(silence.overdue) / 4).clamp(BYTES_APART.0, BYTES_APART.1);
                silence.overdue.max(at + apart)
            }
            _ => Moment::NEVER,
        }
    }

    /// One lost segment must not make a node that is only suspect look unreachable.
    fn gives_up_at(&self, silence: Silence) -> Moment {
        let Byte::Sent(sent) = self.byte else {
            return Moment::NEVER;
        };
        let wait = match self.sign {
            Some(Sign::NothingAnswers) => return Moment::NEVER,
            _ if !silence.is_down => return Moment::NEVER,
            // What was found stands until TCP has had the time to send the byte twice more.
            Some(_) => STUCK_AFTER,
            None => DELAYED_ACK,
        };
        sent.max(silence.overdue) + wait + silence.round_trip * 2
    }

    pub fn serve_deadlines(&mut self, cx: &Context, silence: Silence) -> Option<Need> {
        if self.gives_up_at(silence) <= cx.now {
            self.sign = Some(Sign::NothingAnswers);
        }
        if self.byte_at(silence) <= cx.now {
            self.byte = Byte::Queued;
            return Some(Need::Byte);
        }
        let ending = self
            .ending
            .as_mut()
            .filter(|ending| ending.next <= cx.now)?;
        if cx.guard.fair_from > ending.began {
            // The monitor's own stall or overflow may have cost the answers.
            ending.began = cx.guard.fair_from;
            ending.next = cx.guard.fair_from;
            ending.probes = 0;
        } else if ending.probes < PROBES {
            ending.next = Moment::NEVER;
            return Some(Need::Probe);
        } else if self.ending.take()?.is_orderly {
            self.sign = Some(Sign::Exited);
        }
        None
    }

    /// False if it is no longer needed.
    pub fn send(&mut self, now: Moment, need: Need, round_trip: Span) -> bool {
        match (need, &mut self.ending, self.byte) {
            (Need::Probe, Some(ending), _) if ending.next == Moment::NEVER => {
                ending.probes += 1;
                ending.next = now + round_trip.max(SHORTEST_WAIT / PROBES.into());
            }
            (Need::Byte, _, Byte::Queued) => self.byte = Byte::Sent(now),
            _ => return false,
        }
        true
    }
}
