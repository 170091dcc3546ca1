//! One group's members and running sums.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use super::assess::{Standing, assess};
use super::flexibility::trusted_sets;
use super::ledger::Ledger;
use crate::model::event::State;
use crate::model::group::{GroupSpec, Seating, Threshold, Weight, overlap};
use crate::model::id::{Name, NodeId};
use crate::model::view::{GroupStatus, MemberStatus, SubsetStatus};
use crate::time::{Moment, Span};

#[derive(Clone, Debug)]
pub(super) struct Group {
    pub seating: Seating,
    pub subsets: Vec<Subset>,
    pub ledger: Ledger,
    /// What the last change said.
    pub reported: Option<bool>,
}

/// A node's place in a subset.
#[derive(Clone, Copy, Debug)]
pub(super) struct Seat {
    pub node: NodeId,
    pub factor: Weight,
    /// The factor as a float, which is slow to work out.
    pub shown: f64,
    /// By this group's detector.
    pub state: State,
    /// Known to be gone, so that doubting it is no mistake.
    pub absent: bool,
    /// A later subset that claims it too.
    pub rival: Option<usize>,
}

#[derive(Clone, Debug)]
pub(super) struct Subset {
    threshold: Threshold,
    open: bool,
    seats: BTreeMap<Name, Seat>,
    sums: Sums,
    trusted_sets: OnceLock<Option<f64>>,
}

/// Of the members' factors.
#[derive(Clone, Copy, Debug, Default)]
struct Sums {
    total: Weight,
    counted: Weight,
    unknown: Weight,
    unseen: Weight,
    present: Weight,
}

impl Sums {
    fn apply(&mut self, seat: &Seat, change: fn(Weight, Weight) -> Weight) {
        for (sum, applies) in [
            (&mut self.total, true),
            (&mut self.counted, seat.state.counts()),
            (&mut self.unknown, seat.state == State::Unknown),
            (&mut self.unseen, seat.state == State::Unseen),
            (&mut self.present, !seat.absent),
        ] {
            if applies {
                *sum = change(*sum, seat.factor);
            }
        }
    }
}

impl Subset {
    pub fn total(&self) -> Weight {
        self.sums.total
    }

    pub fn seat(&self, name: &str) -> Option<&Seat> {
        self.seats.get(name)
    }

    pub fn insert(&mut self, name: Name, seat: Seat) {
        self.remove(&name);
        self.sums.apply(&seat, |sum, factor| sum + factor);
        self.seats.insert(name, seat);
    }

    pub fn remove(&mut self, name: &str) -> Option<Seat> {
        self.trusted_sets.take();
        let seat = self.seats.remove(name)?;
        self.sums.apply(&seat, |sum, factor| sum - factor);
        Some(seat)
    }

    /// For changes that leave the factor as it is.
    pub fn update(&mut self, name: &str, change: impl FnOnce(&mut Seat)) {
        if let Some(seat) = self.seats.get_mut(name) {
            self.sums.apply(seat, |sum, factor| sum - factor);
            change(seat);
            self.sums.apply(seat, |sum, factor| sum + factor);
        }
    }

    pub fn set_threshold(&mut self, threshold: Threshold) {
        self.threshold = threshold;
        self.trusted_sets.take();
    }

    fn needed(&self) -> Weight {
        self.threshold.needed(self.sums.total)
    }

    /// Whether it might meet its threshold, if the nodes that nobody can judge are alive.
    fn has_hope(&self, settled: bool) -> bool {
        let at_best = self.sums.counted + self.sums.unknown;
        if settled {
            at_best >= self.needed()
        } else {
            self.open || at_best + self.sums.unseen >= self.needed()
        }
    }

    fn standing(&self) -> Standing<'_> {
        let live = self.seats.iter().filter(|(_, seat)| seat.state.counts());
        Standing {
            needed: self.needed(),
            live: live.map(|(name, seat)| (name, seat.factor)).collect(),
        }
    }

    fn trusted_sets(&self) -> Option<f64> {
        *self.trusted_sets.get_or_init(|| {
            let factors = self.seats.values().map(|seat| seat.factor);
            trusted_sets(factors.collect(), self.needed())
        })
    }

    fn status(&self, name: Option<Name>) -> SubsetStatus {
        let members = self.seats.iter().map(|(name, seat)| MemberStatus {
            name: name.clone(),
            factor: seat.shown,
            counted: seat.state.counts(),
        });
        SubsetStatus {
            name,
            threshold: self.threshold.to_string(),
            total: self.sums.total.as_f64(),
            members: members.collect(),
        }
    }
}

impl Group {
    pub fn new(spec: &GroupSpec, now: Moment) -> Self {
        let subsets = spec.subsets.iter().map(|subset| Subset {
            threshold: subset.threshold,
            open: subset.is_open(),
            seats: BTreeMap::new(),
            sums: Sums::default(),
            trusted_sets: OnceLock::new(),
        });
        Self {
            seating: Seating::new(spec),
            subsets: subsets.collect(),
            ledger: Ledger::new(now),
            reported: None,
        }
    }

    pub fn trusted(&self, settled: bool) -> Option<bool> {
        if self.subsets.iter().all(|s| s.sums.counted >= s.needed()) {
            Some(true)
        } else if self.subsets.iter().all(|s| s.has_hope(settled)) {
            None
        } else {
            Some(false)
        }
    }

    pub fn truly_trusted(&self) -> bool {
        self.subsets.iter().all(|s| s.sums.present >= s.needed())
    }

    /// Brings the ledger up to date after a change.
    pub fn review(&mut self, now: Moment, settled: bool) {
        let wrong = self.trusted(settled) == Some(false) && self.truly_trusted();
        self.ledger.note(now, wrong);
    }

    pub fn status(
        &self,
        spec: &GroupSpec,
        now: Moment,
        settled: bool,
        timeout_of: impl Fn(NodeId) -> Span,
    ) -> GroupStatus {
        let subsets = || self.subsets.iter();
        let assessment = assess(&subsets().map(Subset::standing).collect::<Vec<_>>());
        let seat_of = |name: &Name| subsets().find_map(|subset| subset.seat(name));
        let critical = assessment.critical.iter().filter_map(seat_of);
        let detection = critical.map(|seat| timeout_of(seat.node)).max();
        let trusted_sets: Option<f64> = subsets().map(Subset::trusted_sets).product();
        let named = subsets().zip(&spec.subsets);
        GroupStatus {
            name: spec.name.clone(),
            trusted: self.trusted(settled),
            levels: assessment.levels,
            thresholds: subsets().map(|s| s.threshold.shown(s.total())).collect(),
            margin: assessment.margin,
            critical: assessment.critical,
            trusted_sets: trusted_sets.filter(|count| count.is_finite()),
            detector: spec.detector.as_ref().map(ToString::to_string),
            subsets: named.map(|(s, spec)| s.status(spec.name.clone())).collect(),
            qos: self.ledger.qos(now, detection),
            warnings: self.warnings(spec, settled),
        }
    }

    /// At most two a subset, however many nodes are concerned.
    fn warnings(&self, spec: &GroupSpec, settled: bool) -> Vec<String> {
        let mut warnings = Vec::new();
        for (index, (subset, spec)) in self.subsets.iter().zip(&spec.subsets).enumerate() {
            let mut seats = subset.seats.iter();
            if let Some((name, rival)) = seats.find_map(|(name, seat)| Some((name, seat.rival?))) {
                let reason = overlap(name, index, rival).reason;
                warnings.push(format!("{reason}; it counts in the first only"));
            }
            if settled && let Some(reason) = spec.shortfall(subset.total()) {
                warnings.push(format!("subset {}: {reason}", index + 1));
            }
        }
        warnings
    }
}
