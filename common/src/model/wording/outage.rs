//! The sentence for an outage, which the console, the alerts, `why` and the report all give.

use std::collections::BTreeSet;

use crate::model::diagnosis::{Diagnosis, Finding};
use crate::model::id::{Name, NodeKind};
use crate::text::some_of;

/// A sentence names this many nodes or groups.
const NAMED: usize = 3;

/// How much of the cluster the nodes of an outage make up.
pub enum Extent<'a> {
    AllHosts,
    /// The nodes share this label, which `size` nodes bear in all.
    Label {
        label: &'a str,
        size: usize,
    },
    Scattered,
}

pub fn of_one(name: &Name, finding: &Finding) -> String {
    let diagnosed = finding.sentence(name);
    diagnosed.unwrap_or_else(|| format!("{name} is down"))
}

/// The kind and the diagnosis are given where all the nodes share them.
pub fn of_many(
    names: &[Name],
    kind: Option<NodeKind>,
    diagnosis: Option<Diagnosis>,
    extent: Extent,
) -> String {
    let fate = match diagnosis {
        Some(Diagnosis::Exited) if kind == Some(NodeKind::Service) => "exited",
        Some(Diagnosis::Exited) => "lost their agents",
        Some(Diagnosis::Stalled) => "are stalled",
        Some(Diagnosis::Failing) => "are failing",
        Some(Diagnosis::Unreachable) => "are unreachable",
        Some(Diagnosis::CutOff) => "are cut off",
        Some(Diagnosis::HostDown) | None => "are down",
    };
    let kind = kind.map_or("node", NodeKind::name);
    let count = names.len();
    let names = some_of(names, NAMED);
    match extent {
        Extent::AllHosts => format!("all {count} {kind}s {fate}"),
        Extent::Label { label, size } if size == count => {
            format!("all {count} {kind}s of {label} {fate}")
        }
        Extent::Label { label, size } => {
            format!("{count} of {size} {kind}s of {label} {fate}: {names}")
        }
        Extent::Scattered => format!("{count} {kind}s {fate}: {names}"),
    }
}

/// Follows the sentence when every host has fallen silent.
pub const OR_THE_MONITORS: &str = ", or the monitors are cut off";
/// Follows the sentence for several hosts that are cut off.
pub const HEARD_BY_PEERS: &str = "; peers hear them, but a monitor does not";

/// Follows the sentence, and is empty if no group is untrusted.
pub fn untrusted_clause(groups: &BTreeSet<&Name>) -> String {
    match (groups.len(), some_of(groups, NAMED)) {
        (0, _) => String::new(),
        (1, name) => format!("; group {name} is untrusted"),
        (_, names) => format!("; groups {names} are untrusted"),
    }
}

pub fn deaf_monitor(monitor: &str, hosts: &[&Name]) -> String {
    format!(
        "monitor {monitor} is cut off from {} hosts that another monitor hears: {}",
        hosts.len(),
        some_of(hosts, NAMED)
    )
}
