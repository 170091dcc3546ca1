//! Finds the best set of hosts with no broken path among them.

/// A host is one bit of a set, so a group of more hosts than this is not judged by its paths.
pub const MAX_CONNECTED: usize = 128;
/// This many sets cover every choice among 16 hosts. With more hosts the search may end early.
const MAX_SETS: u32 = 2_048;

/// `conflicts[i]` holds the hosts that host i has a broken path with. Ties go to the first found.
pub fn best_set<S: Ord>(conflicts: &[u128], score: impl Fn(u128) -> S) -> u128 {
    let everyone = u128::MAX.unbounded_shr((MAX_CONNECTED - conflicts.len()) as u32);
    let (mut open, mut best, mut tried) = (vec![everyone], None, 0);
    while let Some(set) = open.pop().filter(|_| tried < MAX_SETS) {
        let hosts = (0..conflicts.len()).filter(|host| set >> host & 1 == 1);
        let worst = hosts.max_by_key(|&host| (conflicts[host] & set).count_ones());
        match worst.filter(|&host| conflicts[host] & set != 0) {
            // The last is tried first, so the first whole set is the one that a greedy search finds.
            Some(host) => open.extend([set & !conflicts[host], set & !(1 << host)]),
            None => {
                tried += 1;
                let score = score(set);
                if best.as_ref().is_none_or(|(best, _)| score > *best) {
                    best = Some((score, set));
                }
            }
        }
    }
    best.map_or(everyone, |(_, set)| set)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(128))]

        #[test]
        fn finds_what_trying_every_set_does(
            weights in prop::collection::vec(1..5_u32, 1..=12),
            cuts in prop::collection::vec((0..12_usize, 0..12_usize), 0..30),
        ) {
            let mut conflicts = vec![0_u128; weights.len()];
            for (a, b) in cuts.into_iter().filter(|&(a, b)| a != b && a.max(b) < weights.len()) {
                conflicts[a] |= 1 << b;
                conflicts[b] |= 1 << a;
            }
            let members = |set: u128| (0..weights.len()).filter(move |host| set >> host & 1 == 1);
            let weight = |set| members(set).map(|host| weights[host]).sum::<u32>();
            let is_whole = |&set: &u128| members(set).all(|host| conflicts[host] & set == 0);
            let found = best_set(&conflicts, weight);
            prop_assert!(is_whole(&found));
            prop_assert_eq!(Some(weight(found)), (0..1 << weights.len()).filter(is_whole).map(weight).max());
        }
    }
}
