//! Remembers which recent counters have been seen, so that each datagram counts once.

/// How far back a counter may lie and still be told from a replay.
const REACH: u64 = 1_024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Arrival {
    Newest,
    Overtaken,
    Duplicate,
    TooOld,
}

impl Arrival {
    pub fn is_fresh(self) -> bool {
        matches!(self, Self::Newest | Self::Overtaken)
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Window {
    /// Counters start at 1.
    newest: u64,
    /// A ring of bits, indexed by counter.
    seen: [u64; (REACH / 64) as usize],
}

fn place(counter: u64) -> (usize, u64) {
    ((counter % REACH / 64) as usize, 1 << (counter % 64))
}

impl Window {
    /// Call only once the tag has been checked.
    pub fn admit(&mut self, counter: u64) -> Arrival {
        let (word, bit) = place(counter);
        let arrival = if counter > self.newest {
            for skipped in (self.newest + 1..counter).take(REACH as usize) {
                let (word, bit) = place(skipped);
                self.seen[word] &= !bit;
            }
            self.newest = counter;
            Arrival::Newest
        } else if self.newest - counter >= REACH {
            return Arrival::TooOld;
        } else if self.seen[word] & bit != 0 {
            Arrival::Duplicate
        } else {
            Arrival::Overtaken
        };
        self.seen[word] |= bit;
        arrival
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded(64))]

        #[test]
        fn admits_each_counter_in_reach_exactly_once(
            steps in prop::collection::vec(prop_oneof![-3..4i64, -1_100..1_200i64], 1..400),
        ) {
            let (mut window, mut seen, mut counter) = (Window::default(), BTreeSet::new(), 1u64);
            for step in steps {
                counter = counter.saturating_add_signed(step).max(1);
                let in_reach = seen.last().is_none_or(|newest| counter + REACH > *newest);
                prop_assert_eq!(window.admit(counter).is_fresh(), in_reach && seen.insert(counter));
            }
        }
    }

    #[test]
    fn a_leap_to_the_last_counter_is_quick_and_final() {
        let mut window = Window::default();
        assert_eq!(window.admit(u64::MAX), Arrival::Newest);
        assert_eq!(window.admit(u64::MAX), Arrival::Duplicate);
        assert_eq!(window.admit(1), Arrival::TooOld);
    }
}
