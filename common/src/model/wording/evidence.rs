//! Words for a cause, and for the evidence that supports it.

use crate::model::cause::{Cause, Evidence};
use crate::model::condition::Contention;
use crate::text::{counted, rounded_ms};
use crate::time::Span;

/// Pressure under this many thousandths is everyday noise.
const NOTABLE_PRESSURE: u16 = 10;

impl Cause {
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

impl Evidence {
    /// Gives each fact with the cause that it supports.
    pub(super) fn facts(&self) -> Vec<(Cause, String)> {
        let mut facts = Vec::new();
        if self.is_of_a_target {
            self.add_target_facts(&mut facts);
        } else if self.restarted {
            let fact = "it came back as a new process".to_owned();
            facts.push((Cause::Restart, fact));
        } else if self.behind_ms > 0.0 {
            let fact = format!(
                "its beats fell ever further behind, by over {}",
                rounded_ms(self.behind_ms)
            );
            facts.push((Cause::PathDelay, fact));
        } else if self.returned {
            self.add_gap_facts(&mut facts);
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
        // A stalled agent answers its queued probes as it wakes, so those answers are no evidence.
        if self.answers > 0 && self.cause() != Cause::HostStall {
            let answers = counted(self.answers.into(), "probe");
            facts.push((Cause::Unknown, format!("it answered {answers} meanwhile")));
        } else if self.answers == 0 && self.probes > 0 {
            let probes = counted(self.probes.into(), "probe");
            facts.push((Cause::Unknown, format!("{probes} went unanswered")));
        }
        facts
    }

    fn add_target_facts(&self, facts: &mut Vec<(Cause, String)>) {
        let (shares, gap) = (self.shares(), rounded_ms(self.gap_ms));
        facts.push((Cause::Silent, format!("no good reply came for {gap}")));
        if self.returned && shares.stall > shares.excess / 10.0 {
            let fact = format!("the monitor probed it {} late", rounded_ms(shares.stall));
            facts.push((Cause::Observer, fact));
        }
        if self.returned && shares.delay > shares.excess / 10.0 {
            let fact = format!("a reply took {} longer", rounded_ms(shares.delay));
            facts.push((Cause::Unknown, fact));
        }
    }

    fn add_gap_facts(&self, facts: &mut Vec<(Cause, String)>) {
        let shares = self.shares();
        let is_notable = |ms: f64| ms > shares.excess / 10.0;
        let stalled = is_notable(shares.stall);
        if stalled {
            let fact = format!("the agent woke {} late", rounded_ms(shares.stall));
            facts.push((Cause::HostStall, fact));
            let contention = Contention {
                throttled: Span::from_millis_f64(self.throttled_ms),
                queued: Span::from_millis_f64(self.run_queue_ms),
            };
            let known = contention.facts(Span::from_millis_f64(shares.stall));
            facts.extend(
                known
                    .chain(self.pressures())
                    .map(|fact| (Cause::HostStall, fact)),
            );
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
