//! What in a status deserves an alert.

use qualm_common::model::cause::Cause;
use qualm_common::model::event::State;
use qualm_common::model::id::{Labels, Name};
use qualm_common::model::view::{GroupStatus, NodeStatus, SourceStatus, Status};
use qualm_common::time::Span;

/// What an alert is about. A subject has one alert at a time.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    /// This monitor or hub.
    Observer,
    /// One of a hub's monitors.
    Monitor(String),
    Group(Name),
    Node(Name),
    /// A node's flapping, which alerts apart from its state.
    Flapping(Name),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Node(State),
    Flapping,
    Untrusted,
    Blind,
    MonitorLost,
}

impl Kind {
    /// The names are the same as in the Prometheus rules.
    pub fn alert_name(self) -> &'static str {
        match self {
            Self::Node(State::Down) => "QualmNodeDown",
            Self::Node(State::Unknown) => "QualmNodeUnknown",
            Self::Node(State::Conflict) => "QualmNodeConflict",
            Self::Node(_) => "QualmNodeMissing",
            Self::Flapping => "QualmNodeFlapping",
            Self::Untrusted => "QualmGroupUntrusted",
            Self::Blind => "QualmBlind",
            Self::MonitorLost => "QualmMonitorLost",
        }
    }

    pub fn event(self) -> &'static str {
        match self {
            Self::Node(state) => state.name(),
            Self::Flapping => "flapping",
            Self::Untrusted => "untrusted",
            Self::Blind => "blind",
            Self::MonitorLost => "lost",
        }
    }

    pub fn severity(self) -> &'static str {
        match self {
            Self::Node(State::Unknown | State::Conflict) | Self::Flapping | Self::MonitorLost => {
                "warning"
            }
            Self::Node(_) | Self::Untrusted | Self::Blind => "critical",
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Finding {
    pub subject: Subject,
    pub kind: Kind,
    /// How long it has been so, where the status tells.
    pub age: Option<Span>,
    pub summary: String,
    pub detail: Option<String>,
    pub cause: Option<Cause>,
    pub injected: bool,
    pub node_labels: Labels,
}

impl Finding {
    fn new(subject: Subject, kind: Kind, summary: String) -> Self {
        Self {
            subject,
            kind,
            age: None,
            summary,
            detail: None,
            cause: None,
            injected: false,
            node_labels: Labels::default(),
        }
    }

    pub fn blind(detail: Option<String>) -> Self {
        let summary = "qualm cannot judge its nodes".to_owned();
        Self {
            detail,
            ..Self::new(Subject::Observer, Kind::Blind, summary)
        }
    }

    fn about(node: &NodeStatus, subject: Subject, kind: Kind, words: &str) -> Self {
        Self {
            detail: node.hint.clone(),
            cause: node.cause,
            injected: !node.faults.is_empty(),
            node_labels: node.labels.clone(),
            ..Self::new(subject, kind, format!("{} {words}", node.name))
        }
    }

    fn in_trouble(node: &NodeStatus) -> Self {
        let words = match node.state {
            State::Down => "is down",
            State::Unknown => "cannot be judged by any monitor",
            State::Conflict => "is the name of two live agents",
            State::Left => "is expected, but left and has not come back",
            _ => "is expected, but has never been heard",
        };
        let subject = Subject::Node(node.name.clone());
        Self {
            age: Some(Span::from_millis_f64(node.state_ms)),
            // In any other state it is the cause of an earlier suspicion.
            cause: node.cause.filter(|_| node.state == State::Down),
            ..Self::about(node, subject, Kind::Node(node.state), words)
        }
    }

    fn flapping(node: &NodeStatus) -> Self {
        let subject = Subject::Flapping(node.name.clone());
        let words = "keeps going down and coming back";
        Self::about(node, subject, Kind::Flapping, words)
    }

    fn untrusted(group: &GroupStatus) -> Self {
        let summary = format!("group {} is untrusted", group.name);
        let (levels, thresholds) = (&group.levels, &group.thresholds);
        Self {
            detail: Some(format!("its levels are {levels:?} of {thresholds:?}")),
            ..Self::new(Subject::Group(group.name.clone()), Kind::Untrusted, summary)
        }
    }

    fn lost(source: &SourceStatus) -> Self {
        let summary = format!("monitor {} is not voting", source.name);
        let subject = Subject::Monitor(source.name.clone());
        Self {
            detail: source.error.clone(),
            ..Self::new(subject, Kind::MonitorLost, summary)
        }
    }
}

/// Gives the most important first, since a batch is summed up by its first.
pub fn findings(status: &Status) -> Vec<Finding> {
    let mut found = Vec::new();
    if status.monitor.blind {
        found.push(Finding::blind(status.monitor.warnings.first().cloned()));
    }
    let groups = status.groups.iter();
    let untrusted = groups.filter(|group| group.trusted == Some(false));
    found.extend(untrusted.map(Finding::untrusted));
    let lost = status.sources.iter().filter(|source| !source.voting);
    found.extend(lost.map(Finding::lost));
    for node in status.nodes.iter().filter(|n| n.maintenance_ms.is_none()) {
        found.extend(node.trouble.then(|| Finding::in_trouble(node)));
        found.extend(node.flapping.then(|| Finding::flapping(node)));
    }
    found
}

/// Why a subject has no finding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Absence {
    Well,
    /// It is under maintenance, or forgotten.
    Excused,
    /// Nobody can tell, which is no reason to call it well.
    Undetermined,
}

pub fn absence(subject: &Subject, status: &Status) -> Absence {
    match subject {
        Subject::Observer | Subject::Monitor(_) => Absence::Well,
        Subject::Group(name) => match status.groups.iter().find(|group| group.name == *name) {
            None => Absence::Excused,
            Some(group) if group.trusted.is_none() => Absence::Undetermined,
            Some(_) => Absence::Well,
        },
        Subject::Node(name) | Subject::Flapping(name) => match status.node(name) {
            Some(node) if node.maintenance_ms.is_none() => Absence::Well,
            _ => Absence::Excused,
        },
    }
}
