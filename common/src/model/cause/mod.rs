//! Why a node was suspected, worked out from the evidence alone.

mod episode;
#[cfg(test)]
mod tests;
mod words;

use serde::{Deserialize, Serialize};

pub use self::episode::{Episode, episodes};
pub use self::words::counted;
use crate::model::event::WallTime;
use crate::model::id::Name;
use crate::model::message::Pressure;
use crate::model::tolerant;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Cause {
    HostStall,
    PathDelay,
    PathLoss,
    Observer,
    Restart,
    Silent,
    Unknown,
}

impl tolerant::Fallback for Cause {
    const UNKNOWN: Self = Self::Unknown;
}

/// What the engine saw around one silence. It holds nothing about injected faults.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Evidence {
    pub interval_ms: f64,
    /// From the last beat before to the first after, or to now.
    pub gap_ms: f64,
    /// False while it is still silent.
    pub returned: bool,
    /// It came back as a new incarnation.
    pub restarted: bool,
    /// Between the sending of those two beats, on the agent's clock.
    pub send_gap_ms: f64,
    /// How late the agent woke to send the beat that ended the silence.
    pub lateness_ms: f64,
    /// Counters skipped between the two beats.
    pub missing: u64,
    /// How many of those arrived after all, overtaken.
    pub overtaken: u64,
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
}

/// One suspicion of one node, or with no node a stall or overflow of the monitor.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Incident {
    pub node: Option<Name>,
    /// The wall clock at `t_ms`.
    pub time: WallTime,
    /// When it went `down`, or became `suspect` if it never did.
    pub t_ms: f64,
    /// When it was last heard before.
    pub heard_ms: f64,
    pub silence_ms: f64,
    #[serde(deserialize_with = "tolerant::or_unknown")]
    pub cause: Cause,
    /// Whether it got as far as `down`.
    pub down: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub injected: bool,
    pub evidence: Evidence,
}

impl Incident {
    /// When it was heard again, or the latest time at which it had not been.
    pub fn ended_ms(&self) -> f64 {
        self.heard_ms + self.silence_ms
    }
}

/// The time by which a gap outlasted the interval, split by where it went.
struct Shares {
    excess: f64,
    stall: f64,
    loss: f64,
    delay: f64,
}

impl Evidence {
    /// A cause must account for over half of the time by which the gap outlasted the interval.
    pub fn cause(&self) -> Cause {
        if self.restarted {
            return Cause::Restart;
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
        // A late wake-up is the agent's own word, so it stands unless the monitor stalled as well.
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
    fn lost(&self) -> u64 {
        self.missing.saturating_sub(self.overtaken)
    }

    fn shares(&self) -> Shares {
        let excess = (self.gap_ms - self.interval_ms).max(0.0);
        if self.send_gap_ms <= 0.0 {
            // The first beat of a session has no earlier one to be compared with.
            let stall = self.lateness_ms.min(excess);
            let (loss, delay) = (0.0, 0.0);
            return Shares {
                excess,
                stall,
                loss,
                delay,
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
