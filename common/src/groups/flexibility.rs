//! Section 5.5 of the paper: how many sets of live nodes a subset trusts.

use crate::model::group::Weight;

/// Counting is #P-hard in general, so it gives up past this many additions.
const MAX_STEPS: usize = 1_000_000;

/// Counts the ways to lose members worth no more than the subset can spare.
///
/// The work grows with the number of distinct sums, not of sets. Exact up to 2⁵³.
pub(super) fn trusted_sets(mut factors: Vec<Weight>, needed: Weight) -> Option<f64> {
    let mut undecided: Weight = factors.iter().copied().sum();
    if undecided < needed {
        return Some(0.0);
    }
    let spare = undecided - needed;
    // Large factors first, since they settle a set's fate soonest.
    factors.sort_unstable_by(|a, b| b.cmp(a));
    let mut ways_to_lose = vec![(Weight::ZERO, 1.0)];
    let (mut safe, mut steps) = (0.0_f64, 0);
    for factor in factors {
        steps += ways_to_lose.len();
        if steps > MAX_STEPS {
            return None;
        }
        ways_to_lose = with_member(&ways_to_lose, factor, spare);
        undecided = undecided - factor;
        // These stay trusted even if every remaining member fails.
        let settled = ways_to_lose.partition_point(|&(lost, _)| lost + undecided <= spare);
        let newly_safe: f64 = ways_to_lose.drain(..settled).map(|(_, ways)| ways).sum();
        safe = 2.0 * safe + newly_safe;
    }
    let rest: f64 = ways_to_lose.iter().map(|&(_, ways)| ways).sum();
    Some(safe + rest).filter(|count| count.is_finite())
}

/// Merges the sums in which one more member lives with those in which it fails. All ascend.
fn with_member(sums: &[(Weight, f64)], factor: Weight, spare: Weight) -> Vec<(Weight, f64)> {
    let mut lives = sums.iter().copied().peekable();
    let mut merged = Vec::with_capacity(sums.len() * 2);
    for &(lost, ways) in sums.iter().take_while(|sum| sum.0 + factor <= spare) {
        let lost = lost + factor;
        merged.extend(std::iter::from_fn(|| lives.next_if(|sum| sum.0 < lost)));
        let same = lives.next_if(|sum| sum.0 == lost).map_or(0.0, |sum| sum.1);
        merged.push((lost, ways + same));
    }
    merged.extend(lives);
    merged
}
