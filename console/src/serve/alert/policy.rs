//! When an alert fires and when it resolves. No clock and no I/O.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use qualm_common::model::cause::Cause;
use qualm_common::model::event::{State, WallTime};
use qualm_common::model::view::Status;
use qualm_common::time::{Moment, Span};

use super::Config;
use super::finding::{Absence, Finding, Kind, Subject, absence, findings};
use super::notice::{Notice, Notices, Stage};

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

#[derive(Default)]
struct Track {
    /// What the last look found, and how long there has been trouble without a break.
    trouble: Option<(Kind, Span)>,
    last_trouble: Moment,
    /// The latest that was sent, and when.
    notice: Option<(Arc<Notice>, Moment)>,
    damped: bool,
}

impl Track {
    fn firing(&self) -> Option<&Arc<Notice>> {
        let (notice, _) = self.notice.as_ref()?;
        (notice.status == Stage::Firing).then_some(notice)
    }

    /// Gives how long the trouble has lasted.
    fn prolong(&mut self, finding: &Finding, now: Now, step: Span) -> Span {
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

    fn send(&mut self, notice: Notice, now: Now) -> Arc<Notice> {
        let (notice, _) = self.notice.insert((Arc::new(notice), now.at));
        Arc::clone(notice)
    }

    fn resolve(&mut self, now: Now, cause: Option<Cause>) -> Option<Arc<Notice>> {
        let resolved = self.firing()?.resolved(now.time, cause);
        Some(self.send(resolved, now))
    }

    fn is_over(&self, now: Now) -> bool {
        let is_recent = |(_, sent): &(_, Moment)| now.at.since(*sent) < MEMORY;
        self.trouble.is_none()
            && self.firing().is_none()
            && !self.notice.as_ref().is_some_and(is_recent)
    }
}

pub struct Policy {
    observer: String,
    tracks: BTreeMap<Subject, Track>,
    last_look: Moment,
}

impl Policy {
    /// `observer` names this process in alerts about itself.
    pub fn new(observer: String) -> Self {
        Self {
            observer,
            tracks: BTreeMap::new(),
            last_look: Moment::ZERO,
        }
    }

    /// Gives the alerts that fire or resolve. With no status, the observer itself is the trouble.
    pub fn look(&mut self, now: Now, status: Result<&Status, String>, config: &Config) -> Notices {
        let step = now.at.since(self.last_look).min(LONGEST_STEP);
        self.last_look = now.at;
        let found = match &status {
            Ok(status) => findings(status),
            Err(why) => vec![Finding::blind(Some(why.clone()))],
        };
        let mut notices = Notices::new();
        for finding in &found {
            notices.extend(self.weigh(finding, now, step, config));
        }
        if let Ok(status) = status {
            let troubled: BTreeSet<_> = found.iter().map(|finding| &finding.subject).collect();
            for (subject, track) in &mut self.tracks {
                if !troubled.contains(subject) {
                    notices.extend(relieve(subject, track, status, now, config));
                }
            }
        }
        self.tracks.retain(|_, track| !track.is_over(now));
        notices
    }

    fn weigh(&mut self, finding: &Finding, now: Now, step: Span, config: &Config) -> Notices {
        let track = self.tracks.entry(finding.subject.clone()).or_default();
        let lasted = track.prolong(finding, now, step);
        // Losing sight of a node that was down is no news about that node.
        let says_as_much = |firing: &Arc<Notice>| {
            firing.name == finding.kind.alert_name() || finding.kind == Kind::Node(State::Unknown)
        };
        if lasted < config.hold_down || track.firing().is_some_and(says_as_much) {
            return Notices::new();
        }
        let replaced = track.resolve(now, None);
        track.damped |= replaced.is_none() && track.notice.is_some();
        let began = WallTime(now.time.0 - lasted.as_millis_f64() as i64);
        let firing = Notice::firing(finding, config, &self.observer, began, now.time);
        [track.send(firing, now)]
            .into_iter()
            .chain(replaced)
            .collect()
    }

    pub fn firing(&self) -> Notices {
        let tracks = self.tracks.values();
        tracks.filter_map(Track::firing).cloned().collect()
    }

    /// Those that are firing or have lately resolved.
    pub fn reminders(&self) -> Notices {
        let sent = self.tracks.values().filter_map(|t| t.notice.as_ref());
        sent.map(|(notice, _)| Arc::clone(notice)).collect()
    }
}

fn relieve(
    subject: &Subject,
    track: &mut Track,
    status: &Status,
    now: Now,
    config: &Config,
) -> Option<Arc<Notice>> {
    track.trouble = None;
    let is_settling = track.damped && now.at.since(track.last_trouble) < config.damping;
    match absence(subject, status) {
        Absence::Undetermined => None,
        Absence::Well if is_settling => None,
        Absence::Well => {
            let firing = track.firing()?;
            let node = firing.node.as_deref().filter(|_| firing.event == "down");
            let cause = node.and_then(|name| status.node(name)?.cause);
            track.resolve(now, cause)
        }
        Absence::Excused => track.resolve(now, None),
    }
}
