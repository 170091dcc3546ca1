//! How the invariants have fared so far.

use qualm_common::time::Moment;

/// The variants are in the order of their numbers.
#[derive(Clone, Copy)]
pub enum Invariant {
    DeadIsDown,
    DownIsAgreed,
    PagesArrive,
    CommandsAreHonest,
    AllSettles,
    NoFalseAllClear,
}

pub const COUNT: usize = 6;

#[derive(Default)]
pub struct Tally {
    pub failures: [Option<String>; COUNT],
    pub checks: [u64; COUNT],
}

impl Tally {
    /// Only the first failure of each invariant is kept, since the later ones mostly follow from it.
    pub fn check(
        &mut self,
        invariant: Invariant,
        at: Moment,
        holds: bool,
        otherwise: impl FnOnce() -> String,
    ) {
        let (index, number) = (invariant as usize, invariant as usize + 1);
        self.checks[index] += 1;
        if !holds && self.failures[index].is_none() {
            let when = at.since(Moment::ZERO);
            self.failures[index] = Some(format!("at {when}, invariant {number}: {}", otherwise()));
        }
    }
}
