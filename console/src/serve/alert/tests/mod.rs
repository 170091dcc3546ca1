//! All that alerts decide, on virtual time.

mod delivery;
mod notices;
mod policy;
mod restarts;
mod wording;

use std::sync::Arc;

use qualm_common::model::event::{State, WallTime};
use qualm_common::model::view::{GroupStatus, NodeStatus, Status};
use qualm_common::time::{Moment, Span};

use super::body::Timing;
use super::notification::Notifications;
use super::saved::SavedAlerts;
use super::{AlertStatus, Alerting, BETWEEN_LOOKS, Failure, Now, ReceiverInfo, TooLarge};
use crate::config::AlertConfig;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Answer {
    Takes,
    Refuses,
    AsksToWait(Span),
    /// It takes the batch, but its answer is lost.
    Mumbles,
    /// It refuses more than so many alerts or missed outages at once, in this way.
    TakesUpTo(usize, TooLarge),
    RefusesNotices,
}

/// For an Alertmanager whose clock is known to read this.
fn timing_at(now: WallTime) -> Timing {
    Timing {
        earliest: now,
        latest: now,
        lifetime_ms: 120_000,
    }
}

/// One process with a state folder, and one receiver.
struct World {
    config: Arc<AlertConfig>,
    receiver: ReceiverInfo,
    status: Status,
    now: Moment,
    started: Moment,
    alerting: Alerting,
    disk: Option<String>,
    answer: Answer,
    primary_is_healthy: bool,
    attempts: usize,
    lost: u64,
    batches: Vec<Notifications>,
}

impl World {
    fn new(nodes: usize) -> Self {
        Self::with(nodes, "")
    }

    /// The receiver is an Alertmanager if the table names one.
    fn with(nodes: usize, table: &str) -> Self {
        let node = |i| NodeStatus {
            state: State::Up,
            ..NodeStatus::unseen(format!("n{i:04}").parse().unwrap())
        };
        let config: Arc<AlertConfig> = Arc::new(toml::from_str(table).unwrap());
        let receiver = ReceiverInfo {
            key: "key".to_owned(),
            merges_repeats: !config.alertmanager.is_empty(),
        };
        let start = Now {
            at: Moment::ZERO,
            time: WallTime(0),
        };
        Self {
            alerting: Alerting::new(
                "hub-a".into(),
                config.clone(),
                vec![receiver.clone()],
                None,
                start,
            ),
            config,
            receiver,
            status: Status {
                nodes: (0..nodes).map(node).collect(),
                ..Status::default()
            },
            now: Moment::ZERO,
            started: Moment::ZERO,
            disk: None,
            answer: Answer::Takes,
            primary_is_healthy: true,
            attempts: 0,
            lost: 0,
            batches: Vec::new(),
        }
    }

    /// As after `kill -9`.
    fn restart_as(&mut self, name: &str) -> &mut Self {
        self.started = self.now;
        let saved = self
            .disk
            .as_deref()
            .map(serde_json::from_str::<SavedAlerts>);
        let (config, receivers) = (self.config.clone(), vec![self.receiver.clone()]);
        let saved = saved.transpose().unwrap();
        self.alerting = Alerting::new(name.to_owned(), config, receivers, saved, self.clock());
        self
    }

    fn restart(&mut self) -> &mut Self {
        self.restart_as("hub-a")
    }

    fn reload(&mut self, table: &str) -> &mut Self {
        self.config = Arc::new(toml::from_str(table).unwrap());
        let receivers = vec![self.receiver.clone()];
        self.alerting
            .reload(self.clock(), self.config.clone(), receivers);
        self
    }

    fn set(&mut self, index: usize, state: State) -> &mut Self {
        let node = &mut self.status.nodes[index];
        (node.state, node.state_ms, node.trouble) = (state, 0.0, state.is_trouble());
        self
    }

    fn set_group(&mut self, trusted: Option<bool>) -> &mut Self {
        self.status.groups = vec![GroupStatus {
            name: "db".parse().unwrap(),
            trusted,
            levels: vec![1.0],
            thresholds: vec![2.0],
            margin: 0,
            critical: Vec::new(),
            trusted_sets: None,
            connected: false,
            broken: None,
            detector: None,
            subsets: Vec::new(),
            qos: Default::default(),
            warnings: Vec::new(),
        }];
        self
    }

    fn answering(&mut self, answer: Answer) -> &mut Self {
        self.answer = answer;
        self
    }

    fn primary(&mut self, is_healthy: bool) -> &mut Self {
        self.primary_is_healthy = is_healthy;
        self
    }

    fn clock(&self) -> Now {
        Now {
            at: Moment::ZERO + self.now.since(self.started),
            time: WallTime(1_767_323_045_000).carried(Moment::ZERO, self.now),
        }
    }

    fn step(&mut self, step: Span) {
        self.now += step;
        for node in &mut self.status.nodes {
            node.state_ms += step.as_millis_f64();
        }
        if self.config.standby_for.is_some() {
            self.alerting
                .note_primary(self.clock(), self.primary_is_healthy);
        }
        self.alerting.look(self.clock(), Ok(&self.status));
        self.deliver();
    }

    fn deliver(&mut self) {
        while let Some(batch) = self.alerting.next_batch(self.clock(), 0) {
            self.attempts += 1;
            let failure = |retry_after, too_large| {
                let why = "it is away".to_owned();
                Err(Failure {
                    why,
                    retry_after,
                    too_large,
                })
            };
            let size = batch.len().max(batch[0].missed.len());
            let outcome = match self.answer {
                Answer::TakesUpTo(most, too_large) if size > most => failure(None, too_large),
                Answer::RefusesNotices if batch[0].is_notice() => failure(None, TooLarge::No),
                Answer::Takes | Answer::TakesUpTo(..) | Answer::RefusesNotices => Ok(()),
                Answer::AsksToWait(pause) => failure(Some(pause), TooLarge::No),
                Answer::Refuses | Answer::Mumbles => failure(None, TooLarge::No),
            };
            if self.answer == Answer::Mumbles {
                self.alerting.note_doubt(0);
            }
            if outcome.is_ok() || self.answer == Answer::Mumbles {
                self.batches.push(batch);
            }
            self.alerting.finish(self.clock(), 0, outcome);
        }
        self.lost += self.alerting.take_shed();
        if let Some(saved) = self.alerting.take_unsaved() {
            self.disk = Some(serde_json::to_string(&saved).unwrap());
        }
    }

    fn pass(&mut self, seconds: u64) -> &mut Self {
        (0..seconds * 2).for_each(|_| self.step(BETWEEN_LOOKS));
        self
    }

    /// `+` for each alert that fired and `-` for each that resolved, with its event.
    fn heard(&self) -> String {
        let notifications = self.batches.iter().flatten();
        let words = notifications.map(|notification| match notification.status {
            AlertStatus::Firing => format!("+{}", notification.event),
            AlertStatus::Resolved => format!("-{}", notification.event),
        });
        words.collect::<Vec<_>>().join(" ")
    }
}
