//! Crash loops among the outages that a hub was away for.
//!
//! No single crash need outlast the hold-down. As in the [policy](super::policy), certain failures
//! add up across breaks that are shorter than the damping.

use std::collections::BTreeMap;

use qualm_common::merge::{EndedOutage, OutageKind, OutageSubject};
use qualm_common::model::event::WallTime;

use crate::config::AlertConfig;

struct CrashLoop {
    /// This runs from the first crash to the end of the latest, and sums their unmuted time.
    whole: EndedOutage,
    is_told: bool,
}

#[derive(Default)]
pub struct CrashLoops(BTreeMap<OutageSubject, CrashLoop>);

impl CrashLoops {
    /// Gives the outages that outlasted the hold-down, and each loop once its crashes together have.
    pub fn deserving_a_page(
        &mut self,
        now: WallTime,
        outages: &[EndedOutage],
        config: &AlertConfig,
    ) -> Vec<EndedOutage> {
        let mut deserving = Vec::new();
        for outage in outages {
            if outage.unmuted >= config.hold_down {
                deserving.push(outage.clone());
            } else if outage.kind == (OutageKind::Failed { is_certain: true }) {
                let mut over = self.add(outage, config);
                deserving.extend(over.as_mut().and_then(|over| over.tell(config)));
            }
        }
        deserving.extend(
            self.0
                .values_mut()
                .filter_map(|crashes| crashes.tell(config)),
        );
        self.0
            .retain(|_, crashes| now.since(crashes.whole.ended) < config.damping);
        deserving
    }

    /// Gives the subject's earlier loop, if this crash came too late to be part of it.
    fn add(&mut self, crash: &EndedOutage, config: &AlertConfig) -> Option<CrashLoop> {
        if let Some(CrashLoop { whole, .. }) = self.0.get_mut(&crash.subject)
            && crash.began.since(whole.ended) < config.damping
        {
            *whole = EndedOutage {
                began: whole.began.min(crash.began),
                ended: whole.ended.max(crash.ended),
                unmuted: whole.unmuted + crash.unmuted,
                ..crash.clone()
            };
            return None;
        }
        let begun = CrashLoop {
            whole: crash.clone(),
            is_told: false,
        };
        self.0.insert(crash.subject.clone(), begun)
    }
}

impl CrashLoop {
    fn tell(&mut self, config: &AlertConfig) -> Option<EndedOutage> {
        if self.is_told || self.whole.unmuted < config.hold_down {
            return None;
        }
        self.is_told = true;
        Some(self.whole.clone())
    }
}
