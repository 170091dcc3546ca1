//! Holds a scenario's expectations against what monitors, hubs and receivers show.

use qualm_common::model::diagnosis::Diagnosis;
use qualm_common::model::event::State;
use qualm_common::model::id::Name;
use qualm_common::model::view::{Depth, GroupStatus, NodeStatus, Review, Status};
use qualm_common::time::{Moment, Span};
use serde::Serialize;
use serde_json::{Value, json};

use super::cluster::Cluster;
use super::operator::CommandRecord;
use super::paging::Receiver;
use crate::config::{Claim, Expectation, Figure, Party, Subject, Viewpoint};
use crate::serve::alert::{AlertStatus, Notification};

#[derive(Clone, Debug, Serialize)]
pub struct Failure {
    pub at_ms: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node: Option<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group: Option<Name>,
    pub key: &'static str,
    pub expected: Value,
    /// Null when there is nothing to find, as for an undetermined group.
    pub found: Value,
    pub message: String,
}

impl Failure {
    /// A failure that is about no one node or group.
    pub fn new(at_ms: f64, key: &'static str, expected: Value, found: Value, words: &str) -> Self {
        let message = format!("at {}, {words}", Span::from_millis_f64(at_ms));
        Self {
            at_ms,
            node: None,
            group: None,
            key,
            expected,
            found,
            message,
        }
    }
}

/// None if the command ended as expected.
pub fn refute_outcome(record: &CommandRecord) -> Option<Failure> {
    if record
        .outcome
        .is_some_and(|outcome| record.expected.contains(&outcome))
    {
        return None;
    }
    let (expected, found) = (json!(record.expected), json!(record.outcome));
    let answer = record.answer.as_deref().unwrap_or("no answer");
    let words = format!(
        "{}: expected outcome = {expected}, found {found}: {answer}",
        record.origin
    );
    Some(Failure::new(
        record.t_ms,
        "outcome",
        expected,
        found,
        &words.replace('"', ""),
    ))
}

/// What can be seen from one viewpoint at one moment.
pub struct Findings {
    pub viewpoint: Viewpoint,
    /// It is empty for a receiver, and None for a process that has exited.
    status: Option<Status>,
    review: Review,
}

impl Findings {
    pub fn new(cluster: &mut Cluster, viewpoint: Viewpoint) -> Self {
        let status = match viewpoint {
            Viewpoint::Process(party) => cluster
                .process(party)
                .0
                .is_alive()
                .then(|| cluster.status(party, Depth::Full)),
            Viewpoint::Receiver(_) => Some(Status::default()),
        };
        let review = match viewpoint {
            Viewpoint::Process(Party::Monitor(index)) => {
                cluster.monitors[index].pipeline.engine.review()
            }
            _ => Review::default(),
        };
        Self {
            viewpoint,
            status,
            review,
        }
    }

    /// None if the claim holds.
    pub fn refute(
        &self,
        cluster: &Cluster,
        expectation: &Expectation,
        claim: &Claim,
    ) -> Option<Failure> {
        let found = self.find(cluster, expectation, claim).unwrap_or_default();
        let expected = expected(claim);
        let holds = match *claim {
            Claim::Between(_, least, most) => {
                found.as_f64().is_some_and(|n| least <= n && n <= most)
            }
            Claim::State(ref states) => states.iter().any(|state| found == state.name()),
            _ => found == expected,
        };
        if holds {
            return None;
        }
        let Expectation { at, subject, .. } = expectation;
        let detector = expectation.detector.as_ref();
        let under = detector.map_or(String::new(), |spec| format!(" under {spec}"));
        let place = match self.viewpoint {
            Viewpoint::Process(Party::Monitor(_)) if cluster.monitors.len() == 1 => None,
            Viewpoint::Process(party) => Some(&cluster.process(party).0.name),
            Viewpoint::Receiver(index) => Some(&cluster.receivers[index].name),
        };
        let about = match (subject, place) {
            (_, None) => subject.to_string(),
            (Subject::Whole, Some(place)) => place.to_string(),
            (_, Some(place)) => format!("{subject} at {place}"),
        };
        let message = format!(
            "at {}, {about}{under}: expected {} = {}, found {}",
            at.since(Moment::ZERO),
            claim.key(),
            in_words(claim, &expected),
            in_words(claim, &found),
        );
        let (node, group) = match subject.clone() {
            Subject::Node(name) => (Some(name), None),
            Subject::Group(name) => (None, Some(name)),
            Subject::Whole => (None, None),
        };
        Some(Failure {
            at_ms: at.as_millis_f64(),
            node,
            group,
            key: claim.key(),
            expected,
            found,
            message,
        })
    }

    fn find(&self, cluster: &Cluster, expectation: &Expectation, claim: &Claim) -> Option<Value> {
        let (subject, status) = (&expectation.subject, self.status.as_ref()?);
        let party = match self.viewpoint {
            Viewpoint::Receiver(index) => {
                return of_receiver(&cluster.receivers[index], expectation, claim);
            }
            Viewpoint::Process(party) => party,
        };
        let detectors = &cluster.monitors[0].pipeline.engine.settings().detectors;
        let detector = match &expectation.detector {
            Some(spec) => Some(detectors.iter().position(|running| running == spec)?),
            None => None,
        };
        match (subject, claim) {
            (Subject::Node(name), Claim::Between(Figure::Downs, ..)) => Some(json!(
                cluster.process(party).1.times_in(name, State::Down).len()
            )),
            (Subject::Node(name), Claim::Between(Figure::PureBeats, ..)) => {
                let index = cluster
                    .agents
                    .iter()
                    .position(|agent| agent.name() == name)?;
                Some(json!(cluster.network.pure_beats[index]))
            }
            (Subject::Node(name), _) => self.of_node(status.node(name)?, detector, claim),
            (Subject::Group(name), _) => {
                of_group(status.groups.iter().find(|g| g.name == *name)?, claim)
            }
            (Subject::Whole, Claim::Blind(_)) => Some(json!(status.monitor.blind)),
            (Subject::Whole, Claim::Between(Figure::Stalls, ..)) => {
                Some(json!(status.monitor.stalls))
            }
            (Subject::Whole, _) => self.of_whole(detector, claim),
        }
    }

    fn of_node(&self, node: &NodeStatus, detector: Option<usize>, claim: &Claim) -> Option<Value> {
        let (mistakes, timeout_ms) = match detector {
            Some(index) => node
                .detectors
                .get(index)
                .map(|d| (d.mistakes, d.timeout_ms))?,
            None => (node.mistakes, node.timeout_ms),
        };
        Some(match claim {
            Claim::State(_) => json!(node.state),
            Claim::Cause(_) => json!(node.cause),
            Claim::Diagnosis(_) => json!(node.diagnosis.map_or("none", Diagnosis::name)),
            Claim::Between(Figure::Mistakes, ..) => json!(mistakes),
            Claim::Between(Figure::Timeout, ..) => json!(timeout_ms),
            Claim::Between(Figure::Beats, ..) => json!(node.beats),
            Claim::Between(Figure::Lost, ..) => json!(node.lost),
            Claim::Between(Figure::Restarts, ..) => json!(node.restarts),
            _ => return None,
        })
    }

    fn of_whole(&self, detector: Option<usize>, claim: &Claim) -> Option<Value> {
        let review = &self.review;
        let score = detector.map_or(Some(&review.verdict), |index| review.scores.get(index))?;
        Some(json!(match claim {
            Claim::Between(Figure::Mistakes, ..) => score.mistakes,
            Claim::Between(Figure::Detected, ..) => score.detected,
            Claim::Between(Figure::Missed, ..) => score.missed,
            _ => return None,
        }))
    }
}

fn of_receiver(receiver: &Receiver, expectation: &Expectation, claim: &Claim) -> Option<Value> {
    let is_about = |alert: &Notification| match &expectation.subject {
        Subject::Node(name) => alert.node.as_deref() == Some(name),
        Subject::Group(name) => alert.group.as_deref() == Some(name),
        Subject::Whole => true,
    };
    let pages = receiver.pages.iter().map(|page| &*page.alert);
    Some(json!(match claim {
        Claim::Between(Figure::Pages, ..) => pages
            .filter(|it| it.status == AlertStatus::Firing && is_about(it))
            .count(),
        Claim::Between(Figure::Firing, ..) => receiver
            .firing(expectation.at)
            .filter(|it| is_about(it))
            .count(),
        _ => return None,
    }))
}

fn of_group(group: &GroupStatus, claim: &Claim) -> Option<Value> {
    Some(match claim {
        Claim::Trusted(_) => json!(group.trusted),
        Claim::Levels(_) => json!(group.levels),
        Claim::Critical(_) => json!(group.critical),
        Claim::Between(Figure::Margin, ..) => json!(group.margin),
        Claim::Between(Figure::TrustedSets, ..) => json!(group.trusted_sets),
        Claim::Between(Figure::Mistakes, ..) => json!(group.qos.mistakes),
        _ => return None,
    })
}

fn expected(claim: &Claim) -> Value {
    match claim {
        Claim::State(states) if states.len() == 1 => json!(states[0]),
        Claim::State(states) => json!(states),
        Claim::Cause(cause) => json!(cause),
        Claim::Diagnosis(diagnosis) => json!(diagnosis.map_or("none", Diagnosis::name)),
        Claim::Trusted(truth) | Claim::Blind(truth) => json!(truth),
        Claim::Levels(levels) => json!(levels),
        Claim::Critical(names) => json!(names),
        Claim::Between(_, least, most) if least == most => json!(least),
        Claim::Between(_, least, most) => {
            json!({ "min": least, "max": most.is_finite().then_some(most) })
        }
    }
}

fn in_words(claim: &Claim, value: &Value) -> String {
    let words = |value| in_words(claim, value);
    match (value, claim) {
        (Value::Null, Claim::Trusted(_)) => "undetermined".to_owned(),
        (Value::Null, _) => "nothing".to_owned(),
        (Value::String(text), _) => text.clone(),
        (Value::Number(number), _) => match (number.as_f64().unwrap_or_default(), claim) {
            (millis, Claim::Between(Figure::Timeout, ..)) => {
                Span::from_millis_f64(millis).to_string()
            }
            (number, _) => number.to_string(),
        },
        (Value::Array(all), _) => {
            format!("[{}]", all.iter().map(words).collect::<Vec<_>>().join(", "))
        }
        (Value::Object(_), _) => match (&value["min"], &value["max"]) {
            (least, Value::Null) => format!("at least {}", words(least)),
            (least, most) if least == 0.0 => format!("at most {}", words(most)),
            (least, most) => format!("{} to {}", words(least), words(most)),
        },
        (Value::Bool(truth), _) => truth.to_string(),
    }
}
