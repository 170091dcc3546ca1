//! Causes and their evidence in plain words.

use std::fmt;

use super::{Cause, Evidence, Incident};
use crate::text::rounded_ms;

/// Pressure under this many thousandths is everyday noise.
const NOTABLE_PRESSURE: u16 = 10;

impl Cause {
    pub const ALL: [Self; 7] = [
        Self::HostStall,
        Self::PathDelay,
        Self::PathLoss,
        Self::Observer,
        Self::Restart,
        Self::Silent,
        Self::Unknown,
    ];

    /// As in JSON.
    pub fn name(self) -> &'static str {
        match self {
            Self::HostStall => "host-stall",
            Self::PathDelay => "path-delay",
            Self::PathLoss => "path-loss",
            Self::Observer => "observer",
            Self::Restart => "restart",
            Self::Silent => "silent",
            Self::Unknown => "unknown",
        }
    }

    /// A clause, such as "the host stalled".
    pub fn phrase(self) -> &'static str {
        match self {
            Self::HostStall => "the host stalled",
            Self::PathDelay => "the path delayed its beats",
            Self::PathLoss => "the path lost packets",
            Self::Observer => "the monitor itself stalled or overflowed",
            Self::Restart => "the agent restarted",
            Self::Silent => "it is still silent",
            Self::Unknown => "the evidence does not decide",
        }
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl Incident {
    /// The cause with its evidence, as one sentence without a capital or a full stop.
    pub fn explanation(&self) -> String {
        let facts = self.facts();
        if facts.is_empty() {
            self.cause.phrase().to_owned()
        } else {
            format!("{}: {}", self.cause.phrase(), facts.join("; "))
        }
    }

    /// The evidence, a clause each, with what decided the cause first.
    pub fn facts(&self) -> Vec<String> {
        let mut facts = self.evidence.facts();
        facts.sort_by_key(|&(supports, _)| supports != self.cause);
        facts.into_iter().map(|(_, fact)| fact).collect()
    }
}

impl Evidence {
    /// Each with the cause that it speaks for.
    fn facts(&self) -> Vec<(Cause, String)> {
        let mut facts = Vec::new();
        if self.restarted {
            let fact = "it came back as a new process".to_owned();
            facts.push((Cause::Restart, fact));
        } else if self.returned {
            self.tell_of_gap(&mut facts);
        } else if self.gap_ms > 0.0 {
            let fact = format!("no beat came for {}", rounded_ms(self.gap_ms));
            facts.push((Cause::Silent, fact));
        }
        if self.observer_stall_ms > 0.0 {
            let stall = rounded_ms(self.observer_stall_ms);
            let fact = format!("the monitor did not run for {stall}");
            facts.push((Cause::Observer, fact));
        }
        if self.observer_drops > 0 {
            let drops = counted(self.observer_drops, "datagram");
            let fact = format!("the monitor's socket dropped {drops}");
            facts.push((Cause::Observer, fact));
        }
        // An agent that wakes answers its backlog just before it beats, which says nothing.
        if self.answers > 0 && self.cause() != Cause::HostStall {
            let answers = counted(self.answers.into(), "probe");
            facts.push((Cause::Unknown, format!("it answered {answers} meanwhile")));
        } else if self.answers == 0 && self.probes > 0 {
            let probes = counted(self.probes.into(), "probe");
            facts.push((Cause::Unknown, format!("{probes} went unanswered")));
        }
        facts
    }

    fn tell_of_gap(&self, facts: &mut Vec<(Cause, String)>) {
        let shares = self.shares();
        let is_notable = |ms: f64| ms > shares.excess / 10.0;
        let stalled = is_notable(shares.stall);
        if stalled {
            let fact = format!("the agent woke {} late", rounded_ms(shares.stall));
            facts.push((Cause::HostStall, fact));
            facts.extend(self.pressures().map(|fact| (Cause::HostStall, fact)));
        }
        if self.lost() > 0 {
            let fact = format!("{} left and never came", counted(self.lost(), "beat"));
            facts.push((Cause::PathLoss, fact));
        }
        if is_notable(shares.delay) {
            let beats = if stalled {
                "beats"
            } else {
                "beats sent on time"
            };
            let fact = format!("{beats} were held up by {}", rounded_ms(shares.delay));
            facts.push((Cause::PathDelay, fact));
        }
        if self.overtaken > 0 {
            let fact = format!("{} came out of order", counted(self.overtaken, "beat"));
            facts.push((Cause::PathDelay, fact));
        }
    }

    fn pressures(&self) -> impl Iterator<Item = String> {
        let pressure = self.pressure;
        let figures = [
            ("CPU pressure", pressure.cpu),
            ("memory pressure", pressure.memory),
            ("I/O pressure", pressure.io),
            ("CPU steal", pressure.steal),
        ];
        figures.into_iter().filter_map(|(what, share)| {
            let share = share.filter(|&share| share >= NOTABLE_PRESSURE)?;
            Some(format!("{what} was {}%", share / 10))
        })
    }
}

/// Such as "1 beat" or "3 beats".
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
