//! Turns the results of an agent's checks into the conditions of its services.

use super::evidence::evidence;
use crate::model::condition::{Condition, Health, ServiceReport};
use crate::model::histogram::Histogram;
use crate::model::id::Name;
use crate::protocol::wire::MAX_BUCKETS;
use crate::time::{Moment, Span};

const LATENCY_EVERY: Span = Span::from_secs(2);

/// What one check found. Each text is the evidence, in plain words.
#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    Passed,
    Failed(String),
    Running {
        /// It differs between a process and the next one, even if their pids are equal.
        process: u64,
        /// What the agent cannot see of it.
        caveat: Option<String>,
        /// What has lately kept it from running, which may be why another check fails.
        contention: Option<String>,
    },
    Stalled(String),
    Exited(String),
    ExitedWithAgent(String),
    /// It was asked to stop, so the other checks are expected to fail.
    Stopping,
    Stopped(String),
}

#[derive(Clone, Default)]
struct Check {
    outcome: Option<Outcome>,
    has_failed_again: bool,
    process: Option<u64>,
    restarts: u32,
}

impl Check {
    fn health(&self) -> (Health, &str) {
        match &self.outcome {
            None => (Health::Pending, ""),
            Some(Outcome::Passed | Outcome::Stopping) => (Health::Passing, ""),
            Some(Outcome::Running { caveat, .. }) => {
                (Health::Passing, caveat.as_deref().unwrap_or(""))
            }
            Some(Outcome::Failed(why)) if self.has_failed_again => (Health::FailedAgain, why),
            Some(Outcome::Failed(why)) => (Health::FailedOnce, why),
            Some(Outcome::Stalled(why)) => (Health::Stalled, why),
            Some(Outcome::Exited(how)) => (Health::Exited, how),
            Some(Outcome::ExitedWithAgent(how)) => (Health::ExitedWithAgent, how),
            Some(Outcome::Stopped(how)) => (Health::Stopped, how),
        }
    }

    /// The check that knows most speaks for the service: an exit explains a refused connection.
    fn weight(&self) -> (u8, bool) {
        let (health, detail) = self.health();
        let weight = match health {
            _ if self.outcome == Some(Outcome::Stopping) => 4,
            Health::Passing => 0,
            Health::Pending => 1,
            Health::FailedOnce => 2,
            Health::FailedAgain => 3,
            Health::Stalled => 5,
            Health::Exited => 6,
            Health::ExitedWithAgent | Health::Stopped => 7,
        };
        (weight, !detail.is_empty())
    }
}

/// One service, all of whose checks must pass.
pub struct WatchedService {
    report: ServiceReport,
    checks: Vec<Check>,
    latency: Histogram,
    latency_due: Moment,
}

impl WatchedService {
    /// `bound` is the longest that its checks take to notice a failure.
    pub fn new(name: Name, checks: usize, check_every: Span, bound: Span) -> Self {
        Self {
            report: ServiceReport {
                name,
                health: Health::Pending,
                detail: String::new(),
                restarts: 0,
                check_every,
                bound,
            },
            checks: vec![Check::default(); checks],
            latency: Histogram::default(),
            latency_due: Moment::ZERO,
        }
    }

    pub fn report(&self) -> &ServiceReport {
        &self.report
    }

    pub fn condition(&self) -> Condition {
        Condition::Service(self.report.clone())
    }

    /// Takes the result of the check with this index. Gives the service's condition if that changed.
    pub fn record(&mut self, check: usize, outcome: Outcome) -> Option<Condition> {
        let check = self.checks.get_mut(check)?;
        // The agent is about to end, and a late signal must not hide why.
        if let Some(Outcome::ExitedWithAgent(_) | Outcome::Stopped(_)) = check.outcome {
            return None;
        }
        check.has_failed_again = matches!(check.outcome, Some(Outcome::Failed(_)));
        if let Outcome::Running { process, .. } = outcome {
            let earlier = check.process.replace(process);
            check.restarts += u32::from(earlier.is_some_and(|earlier| earlier != process));
        }
        check.outcome = Some(outcome);

        let (health, detail) = self.checks.iter().max_by_key(|it| it.weight())?.health();
        let contention = self.checks.iter().find_map(|check| match &check.outcome {
            Some(Outcome::Running { contention, .. }) => contention.as_deref(),
            _ => None,
        });
        let detail = match (health, contention) {
            (Health::FailedOnce | Health::FailedAgain, Some(contention)) => {
                evidence(&format!("{}; {contention}", detail.trim_end()))
            }
            _ => evidence(detail),
        };
        let report = ServiceReport {
            health,
            detail,
            restarts: self.checks.iter().map(|check| check.restarts).max()?,
            ..self.report.clone()
        };
        (std::mem::replace(&mut self.report, report) != self.report).then(|| self.condition())
    }

    /// Takes the time that a check took. Gives the times gathered so far, now and then.
    pub fn time(&mut self, now: Moment, took: Span) -> Option<Condition> {
        self.latency.record(took);
        let buckets = Vec::from_iter(self.latency.upper_bounds());
        (now >= self.latency_due || buckets.len() >= MAX_BUCKETS).then(|| {
            (self.latency, self.latency_due) = (Histogram::default(), now + LATENCY_EVERY);
            let service = self.report.name.clone();
            Condition::CheckLatency { service, buckets }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::condition::MAX_DETAIL_BYTES;

    fn running(process: u64, contention: Option<&str>) -> Outcome {
        Outcome::Running {
            process,
            caveat: None,
            contention: contention.map(str::to_owned),
        }
    }

    #[test]
    fn the_check_that_knows_most_speaks_for_the_service() {
        let mut service = WatchedService::new("etcd".parse().unwrap(), 2, Span::ZERO, Span::ZERO);
        let refused = || Outcome::Failed("refused".into());
        for (check, outcome, health, detail, restarts) in [
            (0, running(7, None), Health::Pending, "", 0),
            (1, Outcome::Passed, Health::Passing, "", 0),
            (1, refused(), Health::FailedOnce, "refused", 0),
            (1, Outcome::Passed, Health::Passing, "", 0),
            (1, refused(), Health::FailedOnce, "refused", 0),
            (
                0,
                running(7, Some("busy")),
                Health::FailedOnce,
                "refused; busy",
                0,
            ),
            (1, refused(), Health::FailedAgain, "refused; busy", 0),
            (
                0,
                Outcome::Stalled("held".into()),
                Health::Stalled,
                "held",
                0,
            ),
            (
                0,
                Outcome::Exited("a\x1b".into()),
                Health::Exited,
                "a\\u{1b}",
                0,
            ),
            (0, running(8, None), Health::FailedAgain, "refused", 1),
            (0, Outcome::Stopping, Health::Passing, "", 1),
        ] {
            service.record(check, outcome);
            let report = service.report();
            assert_eq!((report.health, &*report.detail), (health, detail));
            assert_eq!(report.restarts, restarts);
        }
        assert_eq!(service.record(0, Outcome::Stopping), None);
        service.record(0, Outcome::Exited("é".repeat(999)));
        assert_eq!(service.report().detail.len(), MAX_DETAIL_BYTES);
    }
}
