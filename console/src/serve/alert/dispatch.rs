//! Drives the policy with a clock and an observer, and hands its notifications to the routes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use qualm_common::model::view::{Depth, Status};
use qualm_common::time::Moment;
use tokio::sync::watch;
use tracing::info;

use super::notification::{AlertStatus, Notifications};
use super::policy::{Now, Policy};
use super::receiver::{HttpTarget, Receiver};
use super::route::{Context, Route};
use crate::base::clock::wall_clock;
use crate::base::observer::Observer;
use crate::config::AlertConfig;

const BETWEEN_LOOKS: Duration = Duration::from_millis(500);
/// One look logs this many alerts by name, so that a large outage does not fill the log.
const MAX_LOGGED: usize = 100;
const PRIMARY_TIMEOUT: Duration = Duration::from_secs(1);
/// A standby takes over after this many failed checks in a row.
const PRIMARY_MAX_FAILURES: u32 = 3;

/// A config whose files have been read, so that nothing is left to fail.
#[derive(Clone)]
pub struct LoadedConfig {
    config: Arc<AlertConfig>,
    receivers: Vec<Receiver>,
    primary: Option<HttpTarget>,
}

impl LoadedConfig {
    pub fn new(config: &AlertConfig) -> Result<Self> {
        let primary = config.standby_for.as_ref();
        let primary = primary.map(|hub| HttpTarget::new(hub.ending_in("/healthz"), None, config));
        Ok(Self {
            config: Arc::new(config.clone()),
            receivers: Receiver::all(config).context("[alerts]")?,
            primary: primary.transpose().context("[alerts]")?,
        })
    }
}

pub struct Dispatcher {
    context: Arc<Context>,
    loaded: LoadedConfig,
    policy: Policy,
    routes: Vec<Route>,
    primary_failures: u32,
    next_reminder: Moment,
}

impl Dispatcher {
    /// Ends when the sender of `reloads` is dropped.
    pub async fn run(observer: Arc<dyn Observer>, mut reloads: watch::Receiver<LoadedConfig>) {
        let mut dispatcher = Self::new(observer, reloads.borrow().clone());
        reloads.mark_changed();
        loop {
            tokio::select! {
                changed = reloads.changed() => {
                    if changed.is_err() {
                        return;
                    }
                    let loaded = reloads.borrow_and_update().clone();
                    dispatcher.adopt(loaded).await;
                }
                () = tokio::time::sleep(BETWEEN_LOOKS), if !dispatcher.routes.is_empty() => {
                    dispatcher.check_primary().await;
                    dispatcher.look().await;
                    dispatcher.remind();
                }
            }
        }
    }

    fn new(observer: Arc<dyn Observer>, loaded: LoadedConfig) -> Self {
        let host = nix::unistd::gethostname().unwrap_or_default();
        let context = Context {
            observer,
            host: host.to_string_lossy().into_owned(),
            started: Instant::now(),
        };
        Self {
            policy: Policy::new(context.host.clone()),
            context: Arc::new(context),
            loaded,
            routes: Vec::new(),
            primary_failures: 0,
            next_reminder: Moment::ZERO,
        }
    }

    async fn adopt(&mut self, loaded: LoadedConfig) {
        let was_standing_by = self.is_standing_by();
        self.loaded = loaded.clone();
        let mut old = std::mem::take(&mut self.routes);
        for receiver in loaded.receivers {
            let is_same = |route: &Route| route.receiver().identity() == receiver.identity();
            let (route, is_behind) = match old.iter().position(is_same) {
                Some(index) => {
                    let mut route = old.swap_remove(index);
                    route.restart(&loaded.config, receiver).await;
                    (route, was_standing_by)
                }
                None => (Route::start(&self.context, &loaded.config, receiver), true),
            };
            if is_behind && self.delivers_to(&route) {
                route.send(&self.policy.firing());
            }
            self.routes.push(route);
        }
    }

    fn is_standing_by(&self) -> bool {
        self.loaded.primary.is_some() && self.primary_failures < PRIMARY_MAX_FAILURES
    }

    fn delivers_to(&self, route: &Route) -> bool {
        route.receiver().merges_repeats() || !self.is_standing_by()
    }

    async fn check_primary(&mut self) {
        let Some(primary) = &self.loaded.primary else {
            return;
        };
        let answer = tokio::time::timeout(PRIMARY_TIMEOUT, primary.get()).await;
        self.primary_failures = match answer {
            Ok(Ok(())) => 0,
            _ => self.primary_failures.saturating_add(1),
        };
        // What the primary sent before it failed is unknown, and a repeat is better than a gap.
        if self.primary_failures == PRIMARY_MAX_FAILURES {
            info!("the primary hub is not healthy, so this one takes over its alerts");
            self.send(&self.policy.firing());
        }
    }

    async fn status(&self) -> Result<Arc<Status>> {
        let observer = Arc::clone(&self.context.observer);
        anyhow::ensure!(
            !observer.health().is_stuck(),
            "its engine has stopped running"
        );
        tokio::task::spawn_blocking(move || observer.status(Depth::Brief)).await?
    }

    async fn look(&mut self) {
        let status = self.status().await;
        let now = Now {
            at: self.context.now(),
            time: wall_clock(),
        };
        let status = status.as_deref().map_err(|error| format!("{error:#}"));
        let notifications = self.policy.look(now, status, &self.loaded.config);
        for notification in notifications.iter().take(MAX_LOGGED) {
            match notification.status {
                AlertStatus::Firing => {
                    info!("{} fired: {}", notification.name, notification.summary)
                }
                AlertStatus::Resolved => {
                    info!("{} resolved: {}", notification.name, notification.summary)
                }
            }
        }
        if let more @ 1.. = notifications.len().saturating_sub(MAX_LOGGED) {
            info!("{more} more alerts fired or resolved");
        }
        self.send(&notifications);
    }

    fn send(&self, notifications: &Notifications) {
        for route in self.routes.iter().filter(|route| self.delivers_to(route)) {
            route.send(notifications);
        }
    }

    fn remind(&mut self) {
        let now = self.context.now();
        if now < self.next_reminder {
            return;
        }
        self.next_reminder = now + self.loaded.config.resend;
        let reminders = self.policy.reminders();
        for route in self.routes.iter().filter(|r| r.receiver().merges_repeats()) {
            route.remind(&reminders);
        }
    }
}
