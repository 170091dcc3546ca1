//! When an alert fires and when it resolves. It reads no clock and does no I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use qualm_common::model::cause::Cause;
use qualm_common::model::event::{State, WallTime};
use qualm_common::model::view::Status;
use qualm_common::time::{Moment, Span};

use super::finding::{Absence, Finding, Kind, Subject, absence, findings};
use super::notification::{AlertStatus, Notification, Notifications};
use crate::config::AlertConfig;

/// The most that one look adds to a hold-down, so that time spent frozen is not taken for trouble.
const LONGEST_STEP: Span = Span::from_secs(2);
/// How long a resolved alert is kept: Alertmanager asks to be reminded of it for this long, and
/// one that fires again within it is damped.
const MEMORY: Span = Span::from_secs(300);

#[derive(Clone, Copy)]
pub struct Now {
    pub at: Moment,
    pub time: WallTime,
}

/// What is remembered of one subject from look to look.
#[derive(Default)]
struct SubjectState {
    /// What the last look found, and how long there has been trouble without a break.
    trouble: Option<(Kind, Span)>,
    last_trouble: Moment,
    /// The latest that was sent, and when.
    notification: Option<(Arc<Notification>, Moment)>,
    damped: bool,
}

impl SubjectState {
    fn firing(&self) -> Option<&Arc<Notification>> {
        let (notification, _) = self.notification.as_ref()?;
        (notification.status == AlertStatus::Firing).then_some(notification)
    }

    /// Gives how long the trouble has lasted.
    fn add_trouble(&mut self, finding: &Finding, now: Now, step: Span) -> Span {
        let fresh = finding.age.filter(|&age| age <= step);
        let lasted = match (self.trouble, fresh) {
            // It came back and failed again between two looks.
            (Some((kind, lasted)), Some(age)) if kind == finding.kind && lasted > step => age,
            (Some((_, lasted)), _) => lasted + step,
            (None, _) => fresh.unwrap_or(Span::ZERO),
        };
        self.trouble = Some((finding.kind, lasted));
        self.last_trouble = now.at;
        lasted
    }

    fn send(&mut self, notification: Notification, now: Now) -> Arc<Notification> {
        let (notification, _) = self.notification.insert((Arc::new(notification), now.at));
        Arc::clone(notification)
    }

    fn resolve(&mut self, now: Now, cause: Option<Cause>) -> Option<Arc<Notification>> {
        let resolved = self.firing()?.resolved(now.time, cause);
        Some(self.send(resolved, now))
    }

    fn is_over(&self, now: Now) -> bool {
        let is_recent = |(_, sent): &(_, Moment)| now.at.since(*sent) < MEMORY;
        self.trouble.is_none()
            && self.firing().is_none()
            && !self.notification.as_ref().is_some_and(is_recent)
    }
}

pub struct Policy {
    observer: String,
    subjects: BTreeMap<Subject, SubjectState>,
    last_look: Moment,
}

impl Policy {
    /// `observer` names this process in alerts about itself.
    pub fn new(observer: String) -> Self {
        Self {
            observer,
            subjects: BTreeMap::new(),
            last_look: Moment::ZERO,
        }
    }

    /// Gives the alerts that fire or resolve. With no status, the observer itself is the trouble.
    pub fn look(
        &mut self,
        now: Now,
        status: Result<&Status, String>,
        config: &AlertConfig,
    ) -> Notifications {
        let step = now.at.since(self.last_look).min(LONGEST_STEP);
        self.last_look = now.at;
        let found = match &status {
            Ok(status) => findings(status),
            Err(why) => vec![Finding::blind(Some(why.clone()))],
        };
        let mut notifications = Notifications::new();
        for finding in &found {
            notifications.extend(self.on_trouble(finding, now, step, config));
        }
        if let Ok(status) = status {
            let troubled: BTreeSet<_> = found.iter().map(|finding| &finding.subject).collect();
            for (subject, state) in &mut self.subjects {
                if !troubled.contains(subject) {
                    notifications.extend(on_no_trouble(subject, state, status, now, config));
                }
            }
        }
        self.subjects.retain(|_, state| !state.is_over(now));
        notifications
    }

    fn on_trouble(
        &mut self,
        finding: &Finding,
        now: Now,
        step: Span,
        config: &AlertConfig,
    ) -> Notifications {
        let state = self.subjects.entry(finding.subject.clone()).or_default();
        let lasted = state.add_trouble(finding, now, step);
        // Losing sight of a node that was down is no news about that node.
        let says_as_much = |firing: &Arc<Notification>| {
            firing.name == finding.kind.alert_name() || finding.kind == Kind::Node(State::Unknown)
        };
        if lasted < config.hold_down || state.firing().is_some_and(says_as_much) {
            return Notifications::new();
        }
        let replaced = state.resolve(now, None);
        state.damped |= replaced.is_none() && state.notification.is_some();
        let began = WallTime(now.time.0 - lasted.as_millis_f64() as i64);
        let firing = Notification::firing(finding, config, &self.observer, began, now.time);
        let fired = state.send(firing, now);
        [fired].into_iter().chain(replaced).collect()
    }

    pub fn firing(&self) -> Notifications {
        let subjects = self.subjects.values();
        subjects.filter_map(SubjectState::firing).cloned().collect()
    }

    /// Gives the alerts that are firing or have lately resolved.
    pub fn reminders(&self) -> Notifications {
        let sent = self
            .subjects
            .values()
            .filter_map(|t| t.notification.as_ref());
        sent.map(|(notification, _)| Arc::clone(notification))
            .collect()
    }
}

fn on_no_trouble(
    subject: &Subject,
    state: &mut SubjectState,
    status: &Status,
    now: Now,
    config: &AlertConfig,
) -> Option<Arc<Notification>> {
    state.trouble = None;
    let is_settling = state.damped && now.at.since(state.last_trouble) < config.damping;
    match absence(subject, status) {
        Absence::Undetermined => None,
        Absence::Well if is_settling => None,
        Absence::Well => {
            let firing = state.firing()?;
            let node = firing.node.as_deref().filter(|_| firing.event == "down");
            let cause = node.and_then(|name| status.node(name)?.cause);
            state.resolve(now, cause)
        }
        Absence::Excused => state.resolve(now, None),
    }
}
