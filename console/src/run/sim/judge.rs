//! Holds a scenario's expectations against what the monitor shows.

use std::collections::BTreeMap;

use qualm_common::detector::Spec;
use qualm_common::model::id::Name;
use qualm_common::model::view::{GroupStatus, NodeStatus, Review, Status};
use qualm_common::time::{Moment, Span};
use serde::Serialize;
use serde_json::{Value, json};

use crate::config::{Claim, Expectation, Figure, Subject};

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

pub struct Findings<'a> {
    pub status: Status,
    pub review: Review,
    pub detectors: &'a [Spec],
    pub pure_beats: BTreeMap<&'a Name, u64>,
}

impl Findings<'_> {
    /// None if the claim holds.
    pub fn refute(&self, expectation: &Expectation, claim: &Claim) -> Option<Failure> {
        let found = self.find(expectation, claim).unwrap_or_default();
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
        let message = format!(
            "at {}, {subject}{under}: expected {} = {}, found {}",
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

    fn find(&self, expectation: &Expectation, claim: &Claim) -> Option<Value> {
        let detector = match &expectation.detector {
            Some(spec) => Some(self.detectors.iter().position(|running| running == spec)?),
            None => None,
        };
        match &expectation.subject {
            Subject::Node(name) => self.of_node(self.status.node(name)?, detector, claim),
            Subject::Group(name) => {
                of_group(self.status.groups.iter().find(|g| g.name == *name)?, claim)
            }
            Subject::Whole => self.of_whole(detector, claim),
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
            Claim::Between(Figure::Mistakes, ..) => json!(mistakes),
            Claim::Between(Figure::Timeout, ..) => json!(timeout_ms),
            Claim::Between(Figure::Beats, ..) => json!(node.beats),
            Claim::Between(Figure::Lost, ..) => json!(node.lost),
            Claim::Between(Figure::Restarts, ..) => json!(node.restarts),
            Claim::Between(Figure::PureBeats, ..) => json!(self.pure_beats.get(&node.name)),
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
            Claim::Between(Figure::Stalls, ..) => self.status.monitor.stalls,
            _ => return None,
        }))
    }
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
        Claim::Trusted(trusted) => json!(trusted),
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
