//! What must hold of any cluster, whatever is done to it.
//! `docs/development/testing.md` states each in words.

mod agreement;
mod all_clear;
mod commands;
mod diagnoses;
mod pages;
mod paths;
mod script;
mod tally;
mod verdicts;

use qualm_common::model::view::Depth;
use qualm_common::time::{Moment, Span};

pub use self::tally::COUNT;

use self::all_clear::AllClear;
use self::diagnoses::Services;
use self::pages::Pages;
use self::paths::Paths;
use self::script::Script;
use self::tally::Tally;
use self::verdicts::Verdicts;
use super::cluster::Cluster;
use crate::config::{Config, Party};
use crate::run::judge::Failure;

const SAMPLE_EVERY: Span = Span::from_millis(100);

/// What is being followed at one observer.
#[derive(Default)]
struct Followed {
    verdicts: Verdicts,
    services: Services,
    paths: Paths,
    pages: Pages,
    all_clear: AllClear,
}

pub struct Invariants {
    script: Script,
    tally: Tally,
    observers: Vec<(Party, Followed)>,
    next_sample: Moment,
}

impl Invariants {
    pub fn new(config: &Config) -> Self {
        let observers = config.scenario.observers().into_iter();
        Self {
            script: Script::new(config),
            tally: Tally::default(),
            observers: observers.map(|it| (it, Followed::default())).collect(),
            next_sample: Moment::ZERO + SAMPLE_EVERY,
        }
    }

    pub fn next_sample(&self) -> Moment {
        self.next_sample
    }

    pub fn sample(&mut self, cluster: &mut Cluster) {
        self.next_sample += SAMPLE_EVERY;
        let (script, tally) = (&self.script, &mut self.tally);
        for (party, at) in &mut self.observers {
            if cluster.is_serving(*party) {
                let status = cluster.status(*party, Depth::Brief);
                at.verdicts.sample(script, cluster, *party, &status, tally);
                at.services.sample(script, cluster, *party, &status, tally);
                at.paths.sample(script, cluster, *party, &status, tally);
                at.pages.sample(script, cluster, *party, &status, tally);
                at.all_clear.sample(script, cluster, *party, &status, tally);
            }
        }
        commands::sample(script, cluster, SAMPLE_EVERY, tally);
    }

    /// Gives the first failure of each invariant, if it has one, and how often each was checked.
    pub fn finish(mut self, cluster: &mut Cluster) -> ([Option<Failure>; COUNT], [u64; COUNT]) {
        let (script, tally) = (&self.script, &mut self.tally);
        verdicts::check_agreed_downs(script, cluster, tally);
        pages::check_history(script, cluster, tally);
        diagnoses::check_history(cluster, tally);
        commands::check_history(cluster, tally);
        for (party, at) in &self.observers {
            at.all_clear.check_history(script, cluster, *party, tally);
        }
        if script.has_calmed(cluster.network.now) {
            agreement::check(script, cluster, tally);
        }
        (self.tally.failures, self.tally.checks)
    }
}
