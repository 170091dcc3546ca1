//! Which monitors the agent beats to: the first few, by rendezvous hashing, that answer.

use std::cmp::Reverse;
use std::net::SocketAddr;

use super::link::Link;
use super::{Note, Sender, Sink};
use crate::model::id::Name;
use crate::protocol::wire::{Body, MAX_MONITORS};
use crate::time::Moment;

/// Depends on no other address, so adding a monitor moves only the nodes that prefer it.
fn preference(name: &Name, address: SocketAddr) -> [u8; 32] {
    blake3::hash(format!("{address} {name}").as_bytes()).into()
}

impl Sender {
    /// The addresses to choose from, in any order. Of more than 32, it keeps those it prefers.
    pub fn set_monitors(&mut self, now: Moment, addresses: &[SocketAddr]) {
        let name = &self.identity.profile.name;
        let mut ranked = addresses.to_vec();
        ranked.sort_by_cached_key(|&address| Reverse(preference(name, address)));
        ranked.dedup();
        ranked.truncate(MAX_MONITORS);
        let mut former = std::mem::take(&mut self.links);
        self.links.reserve_exact(ranked.len());
        for address in ranked {
            let known = former.iter().position(|link| link.address == address);
            let new = || Link::new(address, self.schedule);
            let mut link = known.map_or_else(new, |index| former.remove(index));
            link.listed = true;
            self.links.push(link);
        }
        // Links that were dropped stay for their release, and for their counter should they return.
        former.sort_by_key(|link| !link.is_open());
        for mut link in former.into_iter().take(MAX_MONITORS) {
            link.listed = false;
            self.links.push(link);
        }
        self.chores_due = now;
    }

    pub(super) fn do_chores(&mut self, now: Moment, sink: &mut impl Sink) {
        self.choose(now, sink);
        self.name_monitors();
        self.chores_due = Moment::NEVER;
        for link in &mut self.links {
            let due = link.do_chores(now, &self.identity, &mut self.random, sink);
            self.chores_due = self.chores_due.min(due);
        }
    }

    /// A silent monitor stays chosen, so that the agent returns to it, but the next stands in.
    fn choose(&mut self, now: Moment, sink: &mut impl Sink) {
        let (mut hopeful, mut settled) = (0, true);
        for index in 0..self.links.len() {
            let wanted = hopeful < self.fanout && !self.is_second_address(index);
            let link = &mut self.links[index];
            link.chosen = wanted && link.listed;
            if link.chosen && !link.contact.is_silent() {
                hopeful += 1;
                settled &= link.is_open();
            }
        }
        for link in self.links.iter_mut().filter(|link| !link.chosen) {
            if !link.is_open() {
                if link.contact.is_silent() {
                    link.note(Note::Released(link.address), sink);
                }
                link.close();
            } else if settled {
                // Only now that its replacement is open, so that someone is always watching.
                link.part(now, Body::Released, sink);
                link.note(Note::Released(link.address), sink);
            }
        }
    }

    /// Whether the monitor behind this link is already being reached at another address.
    pub(super) fn is_second_address(&self, index: usize) -> bool {
        let link = &self.links[index];
        let serves = |other: &Link| {
            let works = other.is_joining() || (other.is_open() && !other.contact.is_silent());
            other.address != link.address && other.monitor == link.monitor && other.listed && works
        };
        link.monitor.is_some() && !link.is_open() && self.links.iter().any(serves)
    }

    fn name_monitors(&mut self) {
        let engaged = self.links.iter().filter(|l| l.is_open() || l.is_joining());
        let current = engaged.filter_map(|link| link.monitor).take(MAX_MONITORS);
        let named = &mut self.identity.profile.monitors;
        let unchanged = current.clone().all(|monitor| named.contains(&monitor))
            && (named.iter()).all(|&monitor| current.clone().any(|m| m == monitor));
        if !unchanged {
            *named = current.collect();
            named.sort_unstable();
            named.dedup();
            self.identity.revision += 1;
        }
    }
}
