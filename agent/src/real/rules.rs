//! Writes the nftables table of one fault. It has hooks of its own, and touches no other rule.

use std::collections::BTreeSet;
use std::fmt::{Display, Write};
use std::net::IpAddr;

use qualm_common::model::fault::{Fault, FaultKind};

use crate::interfaces::Interface;
use crate::sys::Listener;

/// A packet that has been held carries a mark in this range.
const MARKS: (u32, u32) = (0x7100_0000, 0x71ff_ffff);
const LOSS_STEPS: f64 = 1e6;

/// Which packets suffer.
#[derive(Default)]
pub struct Traffic {
    /// With none, it is those of every peer.
    pub peers: Vec<IpAddr>,
    /// With none, it is those of every port.
    pub listeners: BTreeSet<Listener>,
    pub spared_ports: BTreeSet<u16>,
}

pub struct Table<'a> {
    pub fault: Fault,
    pub traffic: &'a Traffic,
    /// Each interface, with the device that its packets are turned aside to.
    pub routes: Vec<(&'a Interface, &'a str)>,
    /// No other fault on the host has this number. Faults take a packet in the order of their
    /// numbers, and each passes those that it or a later one has held, so that they add up.
    pub number: u32,
}

pub fn mark(number: u32) -> u32 {
    MARKS.0 | (number & (MARKS.1 - MARKS.0))
}

fn set(items: impl IntoIterator<Item = impl Display>) -> Option<String> {
    let items: BTreeSet<_> = items.into_iter().map(|it| it.to_string()).collect();
    (!items.is_empty()).then(|| format!("{{ {} }}", Vec::from_iter(items).join(", ")))
}

impl Table<'_> {
    /// Gives one line. With `flags owner` the kernel removes the table when the program that made it
    /// ends, and every rule stops matching when the elements of `lasts` expire.
    pub fn script(&self) -> String {
        let (number, millis) = (self.number, (self.fault.length.as_micros() / 1_000).max(1));
        let mut text = format!(
            "add table netdev qualm{number} {{ flags owner; set lasts {{ type ether_type; flags timeout; \
             elements = {{ ip timeout {millis}ms, ip6 timeout {millis}ms }}; }};"
        );
        for (index, (interface, tunnel)) in self.routes.iter().enumerate() {
            // A dropped packet gives its sender an error, and one that is turned aside does not.
            let aside = match self.fault.kind {
                FaultKind::Loss(share) if share < 1.0 => format!(
                    "numgen random mod {LOSS_STEPS} < {} fwd to \"{tunnel}\"",
                    (share * LOSS_STEPS).floor()
                ),
                _ => format!("fwd to \"{tunnel}\""),
            };
            let is_cut = matches!(self.fault.kind, FaultKind::Partition(_));
            let hooks = [("egress", &*aside), ("ingress", "drop")];
            for (hook, action) in hooks.into_iter().take(1 + usize::from(is_cut)) {
                let _ = write!(
                    text,
                    " chain {hook}{index} {{ type filter hook {hook} device \"{}\" priority {number}; {}; }};",
                    interface.name,
                    self.rules(hook == "egress", action).join("; ")
                );
            }
        }
        text + " }"
    }

    fn rules(&self, is_leaving: bool, action: &str) -> Vec<String> {
        let mut rules = vec![
            "meta protocol != @lasts accept".to_owned(),
            // Without these, the spared ports would be cut off too.
            "icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } accept".to_owned(),
        ];
        if is_leaving {
            rules.push(format!(
                "meta mark {:#x}-{:#x} accept",
                mark(self.number),
                MARKS.1
            ));
        }
        for ports in set(&self.traffic.spared_ports).iter() {
            let spare = |end| format!("meta l4proto {{ tcp, udp }} th {end} {ports} accept");
            rules.extend(["sport", "dport"].map(spare));
        }
        let (near, far) = if is_leaving { ("s", "d") } else { ("d", "s") };
        for (family, is_ipv4) in [("ip", true), ("ip6", false)] {
            let peers = self
                .traffic
                .peers
                .iter()
                .filter(|it| it.is_ipv4() == is_ipv4);
            let peers = match set(peers) {
                Some(peers) => format!("{family} {far}addr {peers} "),
                None if self.traffic.peers.is_empty() => String::new(),
                None => continue,
            };
            if self.traffic.listeners.is_empty() {
                rules.push(format!("{peers}{action}"));
            }
            for Listener { protocol, address } in &self.traffic.listeners {
                if let Some(own) = self.reached_at(address.ip(), is_ipv4) {
                    let port = address.port();
                    rules.push(format!(
                        "{peers}{family} {near}addr {own} {protocol} {near}port {port} {action}"
                    ));
                }
            }
        }
        rules
    }

    /// A wildcard stands for the host's own addresses, so that what it routes for others is left alone.
    fn reached_at(&self, bound: IpAddr, is_ipv4: bool) -> Option<String> {
        if !bound.is_unspecified() {
            return set([bound].into_iter().filter(|it| it.is_ipv4() == is_ipv4));
        }
        let own = self
            .routes
            .iter()
            .flat_map(|(interface, _)| &interface.addresses);
        // A socket on the IPv6 wildcard takes IPv4 as well.
        let own = own.filter(|it| it.is_ipv4() == is_ipv4 && (is_ipv4 || bound.is_ipv6()));
        set(own.map(|address| {
            if address.is_loopback() && is_ipv4 {
                "127.0.0.0/8".to_owned()
            } else {
                address.to_string()
            }
        }))
    }
}
