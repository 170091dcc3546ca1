//! What must hold of any cluster, whatever is done to it. `docs/simulation.md` states each in words.

mod agreement;
mod commands;
mod diagnoses;
mod pages;
mod script;
mod tally;
mod verdicts;

use qualm_common::model::view::Depth;
use qualm_common::time::{Moment, Span};

use self::diagnoses::Services;
use self::pages::Pages;
use self::script::Script;
use self::tally::Tally;
use self::verdicts::Verdicts;
use super::cluster::Cluster;
use crate::config::{Config, Party};
use crate::run::judge::Failure;

const SAMPLE_EVERY: Span = Span::from_millis(100);

pub struct Invariants {
    script: Script,
    tally: Tally,
    /// Each observer with what is being followed at it.
    observers: Vec<(Party, Verdicts, Services, Pages)>,
    next_sample: Moment,
}

impl Invariants {
    pub fn new(config: &Config) -> Self {
        let observers = config.scenario.observers().into_iter();
        Self {
            script: Script::new(config),
            tally: Tally::default(),
            observers: observers
                .map(|party| {
                    (
                        party,
                        Verdicts::default(),
                        Services::default(),
                        Pages::default(),
                    )
                })
                .collect(),
            next_sample: Moment::ZERO + SAMPLE_EVERY,
        }
    }

    pub fn next_sample(&self) -> Moment {
        self.next_sample
    }

    pub fn sample(&mut self, cluster: &mut Cluster) {
        self.next_sample += SAMPLE_EVERY;
        for (party, verdicts, services, pages) in &mut self.observers {
            if cluster.is_serving(*party) {
                let status = cluster.status(*party, Depth::Brief);
                verdicts.sample(&self.script, cluster, *party, &status, &mut self.tally);
                services.sample(&self.script, cluster, *party, &status, &mut self.tally);
                pages.sample(&self.script, cluster, *party, &status, &mut self.tally);
            }
        }
        commands::sample(&self.script, cluster, SAMPLE_EVERY, &mut self.tally);
    }

    /// Gives the first failure of each invariant, if it has one, and how often each was checked.
    pub fn finish(mut self, cluster: &mut Cluster) -> ([Option<Failure>; 5], [u64; 5]) {
        let (script, tally) = (&self.script, &mut self.tally);
        verdicts::check_agreed_downs(script, cluster, tally);
        pages::check_history(script, cluster, tally);
        diagnoses::check_history(cluster, tally);
        commands::check_history(cluster, tally);
        if script.has_calmed(cluster.network.now) {
            agreement::check(script, cluster, tally);
        }
        (self.tally.failures, self.tally.checks)
    }
}
