//! What was seen around a silence, and the cause that follows from it.

use serde::{Deserialize, Serialize};

use super::kind::Cause;
use crate::model::message::Pressure;

/// What the engine saw around one silence. It holds nothing about injected faults.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Evidence {
    pub interval_ms: f64,
    /// The gap runs from the last beat before the silence to the first after it, or to now.
    pub gap_ms: f64,
    /// This is false while the node is still silent.
    pub returned: bool,
    /// The node came back as a new incarnation.
    pub restarted: bool,
    /// The time between the sending of those two beats, on the agent's clock.
    pub send_gap_ms: f64,
    /// How late the agent woke to send the beat that ended the silence.
    pub lateness_ms: f64,
    /// Counters skipped between the two beats.
    pub missing: u64,
    /// How many of those beats arrived later, out of order.
    pub overtaken: u64,
    /// How far behind beats were that came during the silence, too late to be a sign of life.
    #[serde(skip_serializing_if = "is_zero")]
    pub behind_ms: f64,
    /// Confirming probes sent during the silence.
    pub probes: u32,
    /// Answers of any kind that arrived during it.
    pub answers: u32,
    /// How much of the silence the monitor itself was stalled for.
    pub observer_stall_ms: f64,
    /// Datagrams that the monitor's socket dropped during it.
    pub observer_drops: u64,
    /// The longest timer lateness in the agent's reports since the silence began.
    pub reported_stall_ms: f64,
    /// The highest figures in those reports.
    pub pressure: Pressure,
    /// For how long the agent's cgroup was throttled around the stall.
    #[serde(skip_serializing_if = "is_zero")]
    pub throttled_ms: f64,
    /// For how long the agent waited in a run queue around the stall.
    #[serde(skip_serializing_if = "is_zero")]
    pub run_queue_ms: f64,
    /// The beats are a target's replies, which say nothing of what happened at the far end.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_of_a_target: bool,
}

fn is_zero(millis: &f64) -> bool {
    *millis == 0.0
}

/// The time by which a gap outlasted the interval, split by where it went.
#[derive(Default)]
pub(crate) struct Shares {
    pub excess: f64,
    pub stall: f64,
    pub loss: f64,
    pub delay: f64,
}

impl Evidence {
    /// A cause must account for over half of the time by which the gap outlasted the interval.
    pub fn cause(&self) -> Cause {
        match self.cause_if_an_agent_beat() {
            cause if !self.is_of_a_target => cause,
            // A target is probed on the monitor's schedule.
            Cause::HostStall | Cause::Observer => Cause::Observer,
            Cause::Silent => Cause::Silent,
            _ => Cause::Unknown,
        }
    }

    fn cause_if_an_agent_beat(&self) -> Cause {
        if self.restarted {
            return Cause::Restart;
        }
        if self.behind_ms > 0.0 {
            return Cause::PathDelay;
        }
        if !self.returned {
            return Cause::Silent;
        }
        let shares = self.shares();
        // Beats that the monitor's own socket dropped look just like those that the path did.
        let loser = if self.observer_drops > 0 {
            Cause::Observer
        } else {
            Cause::PathLoss
        };
        // The agent measures a late wake-up itself, so only a stall of the monitor outranks it.
        let candidates = [
            (self.observer_stall_ms, Cause::Observer),
            (shares.stall, Cause::HostStall),
            (shares.loss, loser),
            (shares.delay, Cause::PathDelay),
        ];
        let is_major = |&(ms, _): &(f64, Cause)| ms > 0.0 && ms > shares.excess / 2.0;
        let major = candidates.into_iter().find(is_major);
        major.map_or(Cause::Unknown, |(_, cause)| cause)
    }

    /// Beats that were sent and never came.
    pub(crate) fn lost(&self) -> u64 {
        self.missing.saturating_sub(self.overtaken)
    }

    pub(crate) fn shares(&self) -> Shares {
        let excess = (self.gap_ms - self.interval_ms).max(0.0);
        if self.send_gap_ms <= 0.0 {
            // The first beat of a session has no earlier one to be compared with.
            return Shares {
                excess,
                stall: self.lateness_ms.min(excess),
                ..Shares::default()
            };
        }
        let unsent = (self.send_gap_ms - self.interval_ms).max(0.0);
        // The beat that tells of a late wake-up may itself be lost, but the counter still shows the pause.
        let unnumbered = unsent - self.missing as f64 * self.interval_ms;
        let stall = unnumbered.max(self.lateness_ms.min(unsent));
        let skipped = unsent - stall;
        let per_beat = skipped / self.missing.max(1) as f64;
        let overtaken = self.missing - self.lost();
        Shares {
            excess,
            stall,
            loss: per_beat * self.lost() as f64,
            delay: per_beat * overtaken as f64 + (self.gap_ms - self.send_gap_ms).max(0.0),
        }
    }
}
