//! What an agent tells a monitor, once the datagram is authenticated and decoded.
//!
//! The wire holds these types by position and the log by name, so even their order is frozen.

use serde::{Deserialize, Serialize};

use crate::model::id::{Incarnation, Labels, MonitorId, Name, NodeKind};
use crate::time::{Moment, Span};

pub const MIN_INTERVAL: Span = Span::from_millis(1);
pub const MAX_INTERVAL: Span = Span::from_secs(3_600);

/// Who an agent is. It is sent when a session opens, and again whenever it changes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    pub name: Name,
    pub incarnation: Incarnation,
    pub labels: Labels,
    /// The monitors that it beats to now. Only these vote on it.
    pub monitors: Vec<MonitorId>,
    pub allows_faults: bool,
    /// A monitor opens a session for each of its targets too, and the wire allows only a host.
    #[serde(default)]
    pub kind: NodeKind,
}

/// What a sign of life travelled in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Carrier {
    /// A beat on the agent's fixed schedule, alone or with a report.
    Scheduled,
    /// An application's message with a lazy stamp. Its slot and lateness are unknown.
    Message,
    /// A pure beat of a lazy stream, sent because no message was selected for an interval.
    Filler,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Beat {
    /// This counts the signs of life sent to this monitor, so only loss skips a number.
    pub counter: u64,
    /// This counts intervals since the agent started, so a stall skips numbers too.
    pub slot: u64,
    /// This is on the agent's clock, which starts with the incarnation.
    pub sent: Moment,
    pub interval: Span,
    /// How late the agent woke, counted from the earliest beat that it had not yet sent.
    pub lateness: Span,
    pub carrier: Carrier,
}

/// The agent echoes a probe unchanged, so the monitor need not remember it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Probe {
    /// This is on the monitor's clock.
    pub sent: Moment,
    /// The probe follows an overdue beat. Otherwise it is one of LA-FD's routine probes.
    pub confirming: bool,
}

/// What the agent measured since its last report.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub period: Span,
    /// The filled buckets of its histogram of scheduling latency, as (microseconds, count).
    pub latency: Vec<(u32, u32)>,
    pub pressure: Pressure,
    /// Only an agent that carries application traffic sends this.
    pub lazy: Option<Laziness>,
}

/// Thousandths of the report's period that the host lost, where its kernel tells.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pressure {
    pub cpu: Option<u16>,
    pub memory: Option<u16>,
    pub io: Option<u16>,
    pub steal: Option<u16>,
}

/// Lazy monitoring's totals toward one monitor since the agent started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Laziness {
    pub pure_beats: u64,
    pub beats_saved: u64,
    /// Samples beyond one an interval.
    pub samples_gained: u64,
    /// The bare 4-byte stamps.
    pub stamp_bytes: u64,
    /// All that qualm sent besides the application's own bytes: headers, stamps, tags and pure beats.
    pub bytes_spent: u64,
}

/// Says what to upgrade when an agent and a monitor speak these versions of the wire.
pub fn describe_mismatch(agent: u8, monitor: u8) -> String {
    let older = if agent < monitor { "agent" } else { "monitor" };
    format!(
        "the agent speaks version {agent} of the wire and the monitor version {monitor}, so upgrade the {older}"
    )
}
