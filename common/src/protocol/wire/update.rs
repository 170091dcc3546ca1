//! Conditions on the wire. Each has its own length, so that a monitor can skip one that it does not know.

use super::limits::{MAX_BODY, MAX_BUCKETS};
use crate::model::condition::{Condition, Conditions, MAX_DETAIL_BYTES, Revised};
use crate::model::mesh::MAX_PEERS;
use crate::model::real::MAX_HOST_ADDRESSES;

/// This is more than an update's own fields take, and more than one item's revision and length.
const OVERHEAD: usize = 16;

/// All of an agent's conditions with a revision above `after`, up to and including `through`.
#[derive(Clone, Debug, PartialEq)]
pub struct Update {
    pub after: u32,
    pub through: u32,
    pub conditions: Conditions,
}

fn encode(value: &impl serde::Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("plain values always encode")
}

impl Update {
    /// Takes as many of the items as fit in a datagram. `newest` is the agent's latest revision.
    pub fn filled<'a>(after: u32, newest: u32, items: impl Iterator<Item = &'a Revised>) -> Self {
        let (mut conditions, mut size) = (Conditions::default(), OVERHEAD);
        let mut through = newest;
        for item in items {
            size += encode(&item.condition).len() + OVERHEAD;
            if size > MAX_BODY {
                through = item.revision - 1;
                break;
            }
            conditions.items.push(item.clone());
        }
        conditions.is_complete = through == newest;
        Self {
            after,
            through,
            conditions,
        }
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let Conditions { items, is_complete } = &self.conditions;
        let items = Vec::from_iter(items.iter().map(|it| (it.revision, encode(&it.condition))));
        encode(&(self.after, self.through, is_complete, items))
    }

    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        type Encoded<'a> = (u32, u32, bool, Vec<(u32, &'a [u8])>);
        let ((after, through, is_complete, items), rest): (Encoded, _) =
            postcard::take_from_bytes(bytes).ok()?;
        let known = items.into_iter().filter_map(|(revision, bytes)| {
            let condition = postcard::from_bytes(bytes).ok().filter(is_within_limits)?;
            Some(Revised {
                revision,
                condition,
            })
        });
        let items = known.collect();
        rest.is_empty().then_some(Self {
            after,
            through,
            conditions: Conditions { items, is_complete },
        })
    }
}

fn is_within_limits(condition: &Condition) -> bool {
    match condition {
        Condition::Service(report) => report.detail.len() <= MAX_DETAIL_BYTES,
        Condition::CheckLatency { buckets, .. } => buckets.len() <= MAX_BUCKETS,
        Condition::Contention(_) | Condition::RealFaults(_) => true,
        Condition::Addresses(addresses) => addresses.len() <= MAX_HOST_ADDRESSES,
        Condition::Mesh(report) => report.peers.len() <= MAX_PEERS,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_condition_of_a_later_release_is_skipped_and_the_rest_are_kept() {
        let known = Condition::Contention(Default::default());
        let items = vec![(1_u32, vec![100_u8, 1, 2, 3]), (2, encode(&known))];
        let update = Update::decode(&encode(&(0_u32, 2_u32, true, items))).unwrap();
        let kept = Vec::from_iter(update.conditions.items.iter().map(|it| &it.condition));
        assert_eq!((update.through, kept), (2, vec![&known]));
    }
}
