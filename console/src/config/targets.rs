//! Targets, as the command line and `[[targets]]` give them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv6Addr};

use qualm_agent::web::{Address, Scheme};
use qualm_common::model::id::{Labels, Name};
use qualm_common::model::message::MAX_INTERVAL;
use qualm_common::text::printable;
use qualm_common::time::Span;
use serde::Deserialize;

use super::names::expand;
use super::value::{Scalar, labels, within};

pub const TARGET_INTERVAL: Span = Span::from_secs(1);
const MIN_TARGET_INTERVAL: Span = Span::from_millis(10);
const MAX_ADDRESS_BYTES: usize = 4_096;
/// Each of these two limits both the number of targets and their probes a second.
const MAX_TARGETS: usize = 20_000;
const MAX_CONNECTING: usize = 2_000;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Destination {
    /// A host's name or IP address, for ICMP.
    Host(String),
    Web(Address),
}

impl Destination {
    /// None for ICMP.
    pub fn scheme(&self) -> Option<Scheme> {
        match self {
            Self::Host(_) => None,
            Self::Web(address) => Some(address.scheme),
        }
    }

    /// Gives them as the resolver takes them.
    pub fn host_and_port(&self) -> (&str, u16) {
        let (host, port) = match self {
            Self::Host(host) => (host, 0),
            Self::Web(address) => (&address.host, address.port),
        };
        (host.trim_matches(['[', ']']), port)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct TargetConfig {
    pub name: Name,
    pub destination: Destination,
    pub labels: Labels,
    /// None leaves it to `--target-interval`.
    pub interval: Option<Span>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[targets]] table")]
pub struct TargetTable {
    address: String,
    name: Option<String>,
    #[serde(default)]
    labels: BTreeMap<Name, Scalar>,
    interval: Option<Span>,
}

pub fn check_target_interval(interval: Span) -> Result<Span, String> {
    within(interval, MIN_TARGET_INTERVAL, MAX_INTERVAL)
}

/// Gives it as typed, less any password and query, which may be secrets.
fn public_part(address: &str) -> String {
    let Some((scheme, rest)) = address.split_once("://") else {
        return address.rsplit('@').next().unwrap_or(address).to_owned();
    };
    let end = rest.find(['/', '?', '#']).unwrap_or(rest.len());
    // A password with a bare `/` in it makes the address invalid, and the error must not show it.
    let has_bad_port = |it: &str| {
        it.rsplit_once(':')
            .is_some_and(|(_, port)| port.parse::<u16>().is_err() && !port.ends_with(']'))
    };
    let searched = if has_bad_port(&rest[..end]) && !rest[..end].contains('@') {
        rest
    } else {
        &rest[..end]
    };
    let (user, rest) = match searched.rfind('@') {
        Some(at) => (rest[..at].split(':').next().unwrap_or(""), &rest[at..]),
        None => ("", rest),
    };
    let rest = rest.split(['?', '#']).next().unwrap_or(rest);
    format!("{scheme}://{user}{rest}")
}

fn destination(text: &str) -> Result<Destination, String> {
    let is_ipv6 = |it: &str| {
        let bare = it.trim_matches(['[', ']']);
        bare.split('%')
            .next()
            .unwrap_or(bare)
            .parse::<Ipv6Addr>()
            .is_ok()
    };
    let is_of_a_name = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
    let destination = if text.contains("://") {
        Destination::Web(text.parse()?)
    } else if is_ipv6(text) || (!text.is_empty() && text.chars().all(is_of_a_name)) {
        Destination::Host(text.to_owned())
    } else {
        return Err(
            "a target is a host name, an IP address, tcp://HOST:PORT, http://... or https://..."
                .into(),
        );
    };
    match destination.host_and_port().0.parse::<IpAddr>() {
        Ok(ip) if ip.is_unspecified() || ip.is_multicast() => {
            Err("it is not the address of one host".into())
        }
        _ => Ok(destination),
    }
}

impl TargetTable {
    pub fn typed(address: &str) -> Self {
        Self {
            address: address.to_owned(),
            name: None,
            labels: BTreeMap::new(),
            interval: None,
        }
    }

    /// Adds each target that its ranges stand for.
    pub fn add_to(&self, targets: &mut Vec<TargetConfig>) -> Result<(), String> {
        let shown = public_part(self.address.trim());
        let blame = |why| format!("the target \"{:.100}\": {why}", printable(&shown));
        targets.extend(self.spelt_out(MAX_TARGETS - targets.len()).map_err(blame)?);
        Ok(())
    }

    fn spelt_out(&self, room: usize) -> Result<Vec<TargetConfig>, String> {
        let address = self.address.trim();
        if address.len() > MAX_ADDRESS_BYTES {
            return Err(format!("it is over the limit of {MAX_ADDRESS_BYTES} bytes"));
        }
        let (ranged, query) = address.split_at(address.find('?').unwrap_or(address.len()));
        let addresses = match ranged.contains('{') {
            true => expand(ranged)?,
            false => vec![ranged.to_owned()],
        };
        if addresses.len() > room {
            return Err(format!("it passes the limit of {MAX_TARGETS} targets"));
        }
        let names = self.name.as_deref().map(expand).transpose()?;
        if let Some(names) = names.as_ref().filter(|it| it.len() != addresses.len()) {
            let (names, addresses) = (names.len(), addresses.len());
            return Err(format!(
                "its name and its address stand for {names} and {addresses} targets"
            ));
        }
        let labels = labels(&self.labels).map_err(|error| error.to_string())?;
        let interval = self.interval.map(check_target_interval).transpose();
        let interval = interval.map_err(|why| format!("interval: {why}"))?;
        let target = |(index, ranged): (usize, &String)| {
            let address = format!("{ranged}{query}");
            let destination = destination(&address)?;
            let name =
                (names.as_ref()).map_or_else(|| public_part(&address), |it| it[index].clone());
            Ok(TargetConfig {
                name: (name.parse()).map_err(|why| format!("{why}: set name in [[targets]]"))?,
                destination,
                labels: labels.clone(),
                interval,
            })
        };
        addresses.iter().enumerate().map(target).collect()
    }
}

/// `usual` is the interval of those that have none.
pub fn check_targets(
    targets: &[TargetConfig],
    usual: Span,
    max_nodes: usize,
) -> Result<(), String> {
    let mut names = BTreeSet::new();
    if let Some(twin) = targets.iter().find(|it| !names.insert(&it.name)) {
        return Err(format!(
            "two targets are named {}: drop one, or set name in [[targets]]",
            twin.name
        ));
    }
    let connects = |it: &&TargetConfig| it.destination.scheme().is_some();
    for (some, kind, limit) in [
        (Vec::from_iter(targets), "targets", MAX_TARGETS),
        (
            targets.iter().filter(connects).collect(),
            "TCP and HTTP targets",
            MAX_CONNECTING,
        ),
    ] {
        let (count, rates) = (
            some.len(),
            some.iter()
                .map(|it| 1.0 / it.interval.unwrap_or(usual).as_secs_f64()),
        );
        let rate = rates.sum::<f64>().round();
        if count > limit.min(max_nodes) {
            let setter = if max_nodes < limit {
                ", which max_nodes sets"
            } else {
                ""
            };
            return Err(format!(
                "{count} {kind} are over the limit of {}{setter}",
                limit.min(max_nodes)
            ));
        } else if rate > limit as f64 {
            return Err(format!(
                "the {kind} take {rate} probes a second, over the limit of {limit}: lengthen their interval"
            ));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn typed(addresses: &[&str], interval: &str) -> Result<Vec<TargetConfig>, String> {
        let mut targets = Vec::new();
        for address in addresses {
            TargetTable::typed(address).add_to(&mut targets)?;
        }
        check_targets(&targets, interval.parse().unwrap(), 50_000).map(|()| targets)
    }

    #[test]
    fn a_target_is_named_as_typed_less_its_secrets() {
        for (address, names) in [
            (" db-1 ", "db-1"),
            ("fe80::1%eth0", "fe80::1%eth0"),
            ("sw-{1..3}", "sw-1 sw-2 sw-3"),
            ("tcp://[::1]:5432", "tcp://[::1]:5432"),
            ("HTTP://[::1]/@a", "HTTP://[::1]/@a"),
            (
                "https://me:p@ss@{a,b}/x?key=a@b",
                "https://me@a/x https://me@b/x",
            ),
        ] {
            let targets = typed(&[address], "1s").unwrap();
            let found = Vec::from_iter(targets.iter().map(|it| it.name.as_str()));
            assert_eq!(found.join(" "), names);
        }
    }

    #[test]
    fn a_bad_target_is_refused_with_its_cause_and_no_secret() {
        for (addresses, interval, cause) in [
            (&["db:5432"][..], "1s", "tcp://HOST:PORT"),
            (&["exec:reboot"], "1s", "a target is"),
            (&["udp://db:53"], "1s", "is not tcp://"),
            (&["tcp://db"], "1s", "needs a port"),
            (&["0.0.0.0"], "1s", "one host"),
            (&["http://me:hunter2@db:0/?hunter2"], "1s", "needs a port"),
            (&["http://me:hunter2/hunter2@db/"], "1s", "http://me@db/"),
            (&["db", "db"], "1s", "two targets are named db"),
            (&["a{1..20001}"], "1h", "limit of 20000 targets"),
            (&["a{1..201}"], "10ms", "20100 probes a second"),
            (&["tcp://a:{1..2001}"], "1h", "over the limit of 2000"),
        ] {
            let error = typed(addresses, interval).unwrap_err();
            assert!(
                error.contains(cause) && !error.contains("hunter2"),
                "{error}"
            );
        }
    }
}
