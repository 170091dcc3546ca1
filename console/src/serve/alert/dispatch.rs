//! Drives the policy with a clock and an observer, and hands its notices to the routes.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use qualm_common::model::view::{Depth, Status};
use qualm_common::time::Moment;
use tokio::sync::watch;

use super::Config;
use super::notice::Notices;
use super::policy::{Now, Policy};
use super::receiver::{Receiver, Remote};
use super::route::{Context, Route};
use crate::base::clock::wall_clock;
use crate::base::observer::Observer;

const BETWEEN_LOOKS: Duration = Duration::from_millis(500);
/// A status that is older than this says nothing about now.
const STUCK_AFTER: Duration = Duration::from_secs(5);
const PRIMARY_TIMEOUT: Duration = Duration::from_secs(1);
/// Failed checks in a row after which a standby takes over.
const PRIMARY_CHANCES: u32 = 3;

/// A config whose files have been read, so that nothing is left to fail.
#[derive(Clone)]
pub struct Plan {
    config: Arc<Config>,
    receivers: Vec<Receiver>,
    primary: Option<Remote>,
}

impl Plan {
    pub fn new(config: &Config) -> Result<Self> {
        let primary = config.standby_for.as_ref();
        let primary = primary.map(|hub| Remote::new(hub.ending_in("/healthz"), None, config));
        Ok(Self {
            config: Arc::new(config.clone()),
            receivers: Receiver::all(config).context("[alerts]")?,
            primary: primary.transpose().context("[alerts]")?,
        })
    }
}

pub struct Dispatcher {
    context: Arc<Context>,
    plan: Plan,
    policy: Policy,
    routes: Vec<Route>,
    primary_failures: u32,
    next_reminder: Moment,
}

impl Dispatcher {
    /// Ends when the sender of `plans` is dropped.
    pub async fn run(observer: Arc<dyn Observer>, mut plans: watch::Receiver<Plan>) {
        let mut dispatcher = Self::new(observer, plans.borrow().clone());
        plans.mark_changed();
        loop {
            tokio::select! {
                changed = plans.changed() => {
                    if changed.is_err() {
                        return;
                    }
                    let plan = plans.borrow_and_update().clone();
                    dispatcher.adopt(plan).await;
                }
                () = tokio::time::sleep(BETWEEN_LOOKS), if !dispatcher.routes.is_empty() => {
                    dispatcher.check_primary().await;
                    dispatcher.look().await;
                    dispatcher.remind();
                }
            }
        }
    }

    fn new(observer: Arc<dyn Observer>, plan: Plan) -> Self {
        let host = nix::unistd::gethostname().unwrap_or_default();
        let context = Context {
            observer,
            host: host.to_string_lossy().into_owned(),
            started: Instant::now(),
        };
        Self {
            policy: Policy::new(context.host.clone()),
            context: Arc::new(context),
            plan,
            routes: Vec::new(),
            primary_failures: 0,
            next_reminder: Moment::ZERO,
        }
    }

    async fn adopt(&mut self, plan: Plan) {
        let was_standing_by = self.is_standing_by();
        self.plan = plan.clone();
        let mut old = std::mem::take(&mut self.routes);
        for receiver in plan.receivers {
            let is_same = |route: &Route| route.receiver().identity() == receiver.identity();
            let (route, is_behind) = match old.iter().position(is_same) {
                Some(index) => {
                    let mut route = old.swap_remove(index);
                    route.restart(&plan.config, receiver).await;
                    (route, was_standing_by)
                }
                None => (Route::start(&self.context, &plan.config, receiver), true),
            };
            if is_behind && self.is_ours(&route) {
                route.send(&self.policy.firing());
            }
            self.routes.push(route);
        }
    }

    fn is_standing_by(&self) -> bool {
        self.plan.primary.is_some() && self.primary_failures < PRIMARY_CHANCES
    }

    fn is_ours(&self, route: &Route) -> bool {
        route.receiver().merges_repeats() || !self.is_standing_by()
    }

    async fn check_primary(&mut self) {
        let Some(primary) = &self.plan.primary else {
            return;
        };
        let answer = tokio::time::timeout(PRIMARY_TIMEOUT, primary.get()).await;
        self.primary_failures = match answer {
            Ok(Ok(())) => 0,
            _ => self.primary_failures.saturating_add(1),
        };
        // What the primary sent before it failed is unknown, and a repeat is better than a gap.
        if self.primary_failures == PRIMARY_CHANCES {
            self.send(&self.policy.firing());
        }
    }

    async fn status(&self) -> Result<Arc<Status>> {
        let observer = Arc::clone(&self.context.observer);
        let quiet = observer.health().since_pulse();
        anyhow::ensure!(quiet < STUCK_AFTER, "its engine has stopped running");
        tokio::task::spawn_blocking(move || observer.status(Depth::Brief)).await?
    }

    async fn look(&mut self) {
        let status = self.status().await;
        let now = Now {
            at: self.context.now(),
            time: wall_clock(),
        };
        let status = status.as_deref().map_err(|error| format!("{error:#}"));
        let notices = self.policy.look(now, status, &self.plan.config);
        self.send(&notices);
    }

    fn send(&self, notices: &Notices) {
        for route in self.routes.iter().filter(|route| self.is_ours(route)) {
            route.send(notices);
        }
    }

    fn remind(&mut self) {
        let now = self.context.now();
        if now < self.next_reminder {
            return;
        }
        self.next_reminder = now + self.plan.config.resend;
        let reminders = self.policy.reminders();
        for route in self.routes.iter().filter(|r| r.receiver().merges_repeats()) {
            route.remind(&reminders);
        }
    }
}
