//! The evidence for a node's state, and the hints that go with it.

use std::net::SocketAddr;

use crate::text::rounded_ms;
use crate::time::Span;

// These explain a host's or a target's silence.
pub const AGENT_EXITED: &str = "its agent's lifeline was closed, and probes then went unanswered";
pub const ONLY_KERNEL_ANSWERS: &str = "its agent is silent, but its kernel acknowledges";
pub const NOTHING_ANSWERS: &str = "nothing answers, not even its kernel";
pub const ONLY_DATAGRAMS_LOST: &str =
    "its agent answers on the lifeline, so only its datagrams are lost";
pub const LIFELINE_RESET: &str = "its lifeline was reset, by its kernel or a firewall";
pub const SILENT_WHILE_BLIND: &str = "silent while the monitor cannot judge";
pub const DOWN_BEFORE_RESTART: &str = "it was down before the monitor restarted";
pub const NO_REPLY: &str = "its probes get no reply";
pub const CUT_OFF: &str = "its peers hear it, but a monitor does not";

// These explain a service's state where its agent's report does not.
pub const UNREPORTED: &str = "its host is heard, but does not report on it";
pub const HOST_UNREACHABLE: &str = "nothing on its host answers";
pub const NO_AGENT_REPORTS: &str = "it may run, but no agent reports on it";
pub const HOST_LEFT: &str = "its host has left";
pub const HOST_UNKNOWN: &str = "its host cannot be judged";
pub const NO_LONGER_WATCHED: &str = "its agent no longer watches it";

// These are hints for the operator.
pub const AGENT_AND_TARGET: &str = "an agent and a target have this name: give the target another";
pub const TWO_AGENTS: &str = "two live agents use this name: give one of them another --name";
pub const PROBES_UNANSWERED: &str =
    "beats arrive but probes go unanswered: the path may be one-way";

pub fn challenge_unanswered(address: SocketAddr) -> String {
    format!(
        "beats arrive from {address} but the challenge goes unanswered: the path may be one-way"
    )
}

pub fn stale_beats(lag: Span) -> String {
    let lag = rounded_ms(lag.as_millis_f64());
    format!(
        "its beats are over {lag} old and falling further behind: a queue on the path holds them"
    )
}

pub fn conflict(addresses: &[SocketAddr]) -> String {
    let addresses: Vec<_> = addresses.iter().map(ToString::to_string).collect();
    format!("two agents use this name: {}", addresses.join(" and "))
}
