//! When each of a scenario's expectations is next checked.

use std::collections::BTreeMap;

use qualm_common::time::Moment;

use crate::config::Expectation;

/// An expectation with `within` is checked this often.
const CHECK_EVERY_US: u64 = 10_000;

pub struct Agenda(BTreeMap<Moment, Vec<Expectation>>);

impl Agenda {
    pub fn new(expectations: &[Expectation]) -> Self {
        let mut due = BTreeMap::<Moment, Vec<Expectation>>::new();
        for expectation in expectations {
            due.entry(expectation.at)
                .or_default()
                .push(expectation.clone());
        }
        Self(due)
    }

    pub fn next_due(&self) -> Moment {
        self.0.keys().next().copied().unwrap_or(Moment::NEVER)
    }

    pub fn take_due(&mut self, now: Moment) -> Vec<Expectation> {
        self.0.remove(&now).unwrap_or_default()
    }

    /// All that wait are checked at the same moments, so that they share one look at the cluster.
    pub fn put_off(&mut self, now: Moment, expectation: Expectation) {
        let tick = Moment::from_micros((now.as_micros() + 1).next_multiple_of(CHECK_EVERY_US));
        let next = tick.min(expectation.until);
        self.0.entry(next).or_default().push(expectation);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{Party, Subject, Viewpoint};

    #[test]
    fn waiting_expectations_share_their_looks_and_each_gets_its_first_and_last() {
        let count = 5_000;
        let waiting = |number: u64| Expectation {
            at: Moment::from_micros(1 + number),
            until: Moment::from_micros(1_000_001 + number),
            viewpoint: Viewpoint::Process(Party::Monitor(0)),
            subject: Subject::Whole,
            detector: None,
            claims: Vec::new(),
        };
        let mut agenda = Agenda::new(&(0..count).map(waiting).collect::<Vec<_>>());
        let (mut looks, mut ended) = (0, 0);
        while agenda.next_due() < Moment::NEVER {
            let now = agenda.next_due();
            looks += 1;
            for expectation in agenda.take_due(now) {
                if now == expectation.until {
                    ended += 1;
                } else {
                    agenda.put_off(now, expectation);
                }
            }
        }
        assert_eq!((looks, ended), (2 * count + 100, count));
    }
}
