//! Who noticed one injected fault, how soon, and how soon each recovered.

use std::sync::Arc;

use crate::groups::Groups;
use crate::model::event::State;
use crate::model::fault::Fault;
use crate::model::id::Name;
use crate::model::real::Reach;
use crate::model::view::{FaultScore, Reaction};
use crate::time::Moment;

/// How the node looks now.
#[derive(Clone, Copy)]
pub struct Seen {
    pub state: State,
    /// When it was last known to be well.
    pub heard: Moment,
    pub suspected_by: u32,
}

#[derive(Clone)]
pub struct Scorecard {
    pub score: FaultScore,
    began: Moment,
}

impl Scorecard {
    /// `groups` are those that the fault should make untrusted.
    pub fn new(
        detectors: &[Arc<str>],
        node: Name,
        fault: Fault,
        began: Moment,
        groups: &[Name],
    ) -> Self {
        let unnoticed = |by: Arc<str>| Reaction {
            by,
            noticed_ms: None,
            recovered_ms: None,
        };
        let score = FaultScore {
            node,
            fault,
            reach: Reach::default(),
            to: Vec::new(),
            began_ms: began.as_millis_f64(),
            ended_ms: None,
            verdict: unnoticed("verdict".into()),
            detectors: detectors.iter().cloned().map(unnoticed).collect(),
            groups: groups
                .iter()
                .map(|name| unnoticed(name.as_str().into()))
                .collect(),
        };
        Self { score, began }
    }

    /// Notes who suspects the node now. True once the fault is over and all have recovered.
    pub fn update(
        &mut self,
        now: Moment,
        ended: Option<Moment>,
        seen: Seen,
        groups: &Groups,
    ) -> bool {
        let (score, heard) = (&mut self.score, seen.heard);
        // A crashed agent needs a moment to start again, and its silence is still the fault's.
        let at_work = ended.is_none_or(|ended| heard < ended && score.fault.kind.silences());
        let mut all_recovered = true;
        let mut update = |reaction: &mut Reaction, suspects: bool| {
            if suspects && at_work {
                reaction
                    .noticed_ms
                    .get_or_insert(now.since(self.began).as_millis_f64());
            } else if let Some(ended) = ended.filter(|_| !suspects && reaction.noticed_ms.is_some())
            {
                reaction
                    .recovered_ms
                    .get_or_insert(now.since(ended).as_millis_f64());
            }
            all_recovered &= reaction.noticed_ms.is_some() == reaction.recovered_ms.is_some();
        };
        update(&mut score.verdict, seen.state == State::Down);
        for (detector, reaction) in score.detectors.iter_mut().enumerate() {
            update(reaction, seen.suspected_by & (1 << detector) != 0);
        }
        for reaction in &mut score.groups {
            update(reaction, groups.is_untrusted(&reaction.by));
        }
        all_recovered && ended.is_some_and(|ended| heard > ended)
    }
}
