//! Which monitors the agent beats to: the first few, by rendezvous hashing, that answer.

use std::cmp::Reverse;
use std::net::SocketAddr;

use super::identity::Identity;
use super::path::MonitorPath;
use super::schedule::Schedule;
use super::sink::{Note, Sink};
use crate::model::id::Name;
use crate::protocol::wire::{Body, MAX_MONITORS};
use crate::time::Moment;

/// The rank depends on no other address, so adding a monitor moves only the nodes that prefer it.
fn preference(name: &Name, address: SocketAddr) -> [u8; 32] {
    blake3::hash(format!("{address} {name}").as_bytes()).into()
}

/// Puts the paths in order of preference, with a new one for each new address.
pub(super) fn rank(
    paths: &mut Vec<MonitorPath>,
    addresses: &[SocketAddr],
    name: &Name,
    schedule: Schedule,
) {
    let mut ranked = addresses.to_vec();
    ranked.sort_by_cached_key(|&address| Reverse(preference(name, address)));
    ranked.dedup();
    ranked.truncate(MAX_MONITORS);
    let mut former = std::mem::take(paths);
    paths.reserve_exact(ranked.len());
    for address in ranked {
        let known = former.iter().position(|path| path.address == address);
        let new = || MonitorPath::new(address, schedule);
        let mut path = known.map_or_else(new, |index| former.remove(index));
        path.listed = true;
        paths.push(path);
    }
    // Paths that were dropped stay for their release, and for their counter should they return.
    former.sort_by_key(|path| !path.is_open());
    for mut path in former.into_iter().take(MAX_MONITORS) {
        path.listed = false;
        paths.push(path);
    }
}

/// A silent monitor stays chosen, so that the agent returns to it, but the next stands in.
pub(super) fn choose(paths: &mut [MonitorPath], fanout: usize, now: Moment, sink: &mut impl Sink) {
    let (mut not_silent, mut all_open) = (0, true);
    for index in 0..paths.len() {
        let wanted = not_silent < fanout && !is_second_address(paths, index);
        let path = &mut paths[index];
        path.chosen = wanted && path.listed;
        if path.chosen && !path.acks.is_silent() {
            not_silent += 1;
            all_open &= path.is_open();
        }
    }
    for path in paths.iter_mut().filter(|path| !path.chosen) {
        if !path.is_open() {
            if path.acks.is_silent() {
                path.note(Note::Released(path.address), sink);
            }
            path.close();
        } else if all_open {
            // The release waits until the replacement is open, so that the node is always watched.
            path.close_with(now, Body::Released, sink);
            path.note(Note::Released(path.address), sink);
        }
    }
}

/// Whether the monitor behind this path is already being reached at another address.
pub(super) fn is_second_address(paths: &[MonitorPath], index: usize) -> bool {
    let path = &paths[index];
    let serves = |other: &MonitorPath| {
        let works = other.is_joining() || (other.is_open() && !other.acks.is_silent());
        other.address != path.address && other.monitor == path.monitor && other.listed && works
    };
    path.monitor.is_some() && !path.is_open() && paths.iter().any(serves)
}

/// Keeps the profile's list of monitors up to date.
pub(super) fn name_monitors(paths: &[MonitorPath], identity: &mut Identity) {
    let engaged = paths.iter().filter(|l| l.is_open() || l.is_joining());
    let current = engaged.filter_map(|path| path.monitor).take(MAX_MONITORS);
    let named = &mut identity.profile.monitors;
    let unchanged = current.clone().all(|monitor| named.contains(&monitor))
        && (named.iter()).all(|&monitor| current.clone().any(|m| m == monitor));
    if !unchanged {
        *named = current.collect();
        named.sort_unstable();
        named.dedup();
        identity.revision += 1;
    }
}
