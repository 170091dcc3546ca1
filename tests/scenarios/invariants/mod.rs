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

use qualm::internals::config::{Config, Party};
use qualm::internals::sim::{Cluster, Report, Simulation};
use qualm_common::model::view::Depth;
use qualm_common::time::Span;

pub use self::tally::COUNT;

use self::all_clear::AllClear;
use self::diagnoses::Services;
use self::pages::Pages;
use self::paths::Paths;
use self::script::Script;
use self::tally::Tally;
use self::verdicts::Verdicts;

const SAMPLE_EVERY: Span = Span::from_millis(100);

/// How a scenario fared.
pub struct Played {
    pub report: Report,
    /// The first breach of each invariant, and then the scenario's own failed expectations.
    pub failures: Vec<String>,
    /// How often each invariant had something to check.
    pub checks: [u64; COUNT],
}

/// Plays the scenario in this process, and holds it to the invariants.
pub fn play(config: &Config) -> Played {
    let mut simulation = Simulation::new(config).unwrap();
    let mut invariants = Invariants::new(config);
    while simulation.now() + SAMPLE_EVERY <= simulation.end() {
        simulation.run_until(simulation.now() + SAMPLE_EVERY);
        invariants.sample(simulation.cluster());
    }
    simulation.run_until(simulation.end());
    let tally = invariants.finish(simulation.cluster());
    let report = simulation.finish().unwrap();
    let breaches = tally.failures.into_iter().flatten();
    let unmet = report.failed.iter().map(|failure| failure.message.clone());
    Played {
        failures: breaches.chain(unmet).collect(),
        checks: tally.checks,
        report,
    }
}

/// What is being followed at one observer.
#[derive(Default)]
struct Followed {
    verdicts: Verdicts,
    services: Services,
    paths: Paths,
    pages: Pages,
    all_clear: AllClear,
}

struct Invariants {
    script: Script,
    tally: Tally,
    observers: Vec<(Party, Followed)>,
}

impl Invariants {
    fn new(config: &Config) -> Self {
        let observers = config.scenario.observers().into_iter();
        Self {
            script: Script::new(config),
            tally: Tally::default(),
            observers: observers
                .map(|party| (party, Followed::default()))
                .collect(),
        }
    }

    fn sample(&mut self, cluster: &mut Cluster) {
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

    fn finish(mut self, cluster: &mut Cluster) -> Tally {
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
        self.tally
    }
}
