//! The `[[expect]]` tables: what a scenario claims will be so.

use std::fmt;

use qualm_common::detector::Spec;
use qualm_common::model::cause::Cause;
use qualm_common::model::event::State;
use qualm_common::model::id::Name;
use qualm_common::text::nearest;
use qualm_common::time::{Moment, Span};
use serde::Deserialize;
use toml::Spanned;

use super::Config;
use super::names::Names;
use super::script::moment;
use super::text::{Checked, Place};
use super::value::{Several, Shaped};

#[derive(Clone, Debug, PartialEq)]
pub struct Expectation {
    pub at: Moment,
    pub subject: Subject,
    /// None means the verdict.
    pub detector: Option<Spec>,
    pub claims: Vec<Claim>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Subject {
    Node(Name),
    Group(Name),
    /// The monitor, and all nodes together.
    Whole,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Claim {
    /// Any of these.
    State(Vec<State>),
    Cause(Cause),
    Trusted(bool),
    Levels(Vec<f64>),
    /// By name.
    Critical(Vec<Name>),
    /// Inclusive, and in milliseconds for a time.
    Between(Figure, f64, f64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Figure {
    Mistakes,
    Timeout,
    Beats,
    Lost,
    Restarts,
    PureBeats,
    Margin,
    TrustedSets,
    Stalls,
    Detected,
    Missed,
}

impl Claim {
    /// As the file has it.
    pub fn key(&self) -> &'static str {
        match self {
            Self::State(_) => "state",
            Self::Cause(_) => "cause",
            Self::Trusted(_) => "trusted",
            Self::Levels(_) => "levels",
            Self::Critical(_) => "critical",
            Self::Between(Figure::Mistakes, ..) => "mistakes",
            Self::Between(Figure::Timeout, ..) => "timeout",
            Self::Between(Figure::Beats, ..) => "beats",
            Self::Between(Figure::Lost, ..) => "lost",
            Self::Between(Figure::Restarts, ..) => "restarts",
            Self::Between(Figure::PureBeats, ..) => "pure_beats",
            Self::Between(Figure::Margin, ..) => "margin",
            Self::Between(Figure::TrustedSets, ..) => "trusted_sets",
            Self::Between(Figure::Stalls, ..) => "stalls",
            Self::Between(Figure::Detected, ..) => "detected",
            Self::Between(Figure::Missed, ..) => "missed",
        }
    }
}

impl Subject {
    /// The keys of the claims that can be made about it.
    fn keys(&self, with_detector: bool) -> &'static [&'static str] {
        match (self, with_detector) {
            (Self::Node(_), false) => &[
                "state",
                "cause",
                "mistakes",
                "timeout",
                "beats",
                "lost",
                "restarts",
                "pure_beats",
            ],
            (Self::Node(_), true) => &["mistakes", "timeout"],
            (Self::Group(_), _) => &[
                "trusted",
                "levels",
                "margin",
                "critical",
                "trusted_sets",
                "mistakes",
            ],
            (Self::Whole, false) => &["mistakes", "detected", "missed", "stalls"],
            (Self::Whole, true) => &["mistakes", "detected", "missed"],
        }
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Node(name) => write!(f, "node {name}"),
            Self::Group(name) => write!(f, "group {name}"),
            Self::Whole => f.write_str("the monitor"),
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "an [[expect]] table")]
pub struct ExpectTable {
    at: Option<Spanned<Span>>,
    node: Option<Spanned<Several<String>>>,
    group: Option<Spanned<Name>>,
    detector: Option<Spanned<String>>,
    state: Option<Several<State>>,
    cause: Option<Cause>,
    trusted: Option<bool>,
    levels: Option<Vec<f64>>,
    critical: Option<Spanned<Several<String>>>,
    timeout: Option<Bounds<Span>>,
    mistakes: Option<Bounds<u64>>,
    beats: Option<Bounds<u64>>,
    lost: Option<Bounds<u64>>,
    restarts: Option<Bounds<u64>>,
    pure_beats: Option<Bounds<u64>>,
    margin: Option<Bounds<u64>>,
    trusted_sets: Option<Bounds<u64>>,
    stalls: Option<Bounds<u64>>,
    detected: Option<Bounds<u64>>,
    missed: Option<Bounds<u64>>,
}

/// An exact value, `[min, max]`, or a table with either or both.
type Bounds<T> = Shaped<T, (T, T), Limits<T>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Limits<T> {
    min: Option<T>,
    max: Option<T>,
}

fn between<T: Copy>(figure: Figure, bounds: &Bounds<T>, number: fn(T) -> f64) -> Claim {
    let (least, most) = match *bounds {
        Shaped::Plain(exact) => (Some(exact), Some(exact)),
        Shaped::List((least, most)) => (Some(least), Some(most)),
        Shaped::Table(Limits { min, max }) => (min, max),
    };
    let most = most.map_or(f64::INFINITY, number);
    Claim::Between(figure, least.map_or(0.0, number), most)
}

/// One expectation for each node that the table picks.
pub fn resolve(
    table: &Spanned<ExpectTable>,
    duration: Span,
    config: &Config,
    names: &mut Names,
) -> Checked<Vec<Expectation>> {
    let (header, table) = (Place::of(table), table.get_ref());
    let at = table.at.as_ref().map(|at| moment(at, duration));
    let at = at.transpose()?.unwrap_or(Moment::ZERO + duration);
    let detector = table.detector.as_ref().map(|text| detector(text, config));
    let detector = detector.transpose()?;
    let subjects = subjects(header, table, config, names)?;
    let claims = claims(table, names)?;
    let keys = subjects[0].keys(detector.is_some());
    let (subject, choice) = (&subjects[0], keys.join(", "));
    header.require(
        !claims.is_empty(),
        format_args!("this expects nothing of {subject}: give one of {choice}"),
    )?;
    for claim in &claims {
        let key = claim.key();
        header.require(
            !matches!(*claim, Claim::Between(_, least, most) if least > most),
            format_args!("the least `{key}` is above the most"),
        )?;
        header.require(
            keys.contains(&key),
            format_args!("`{key}` does not apply here to {subject}: choose from {choice}"),
        )?;
    }
    let expectation = |subject| Expectation {
        at,
        subject,
        detector: detector.clone(),
        claims: claims.clone(),
    };
    Ok(subjects.into_iter().map(expectation).collect())
}

/// Never none.
fn subjects(
    header: Place,
    table: &ExpectTable,
    config: &Config,
    names: &mut Names,
) -> Checked<Vec<Subject>> {
    let nodes = &config.scenario.nodes;
    match (&table.node, &table.group) {
        (None, None) => Ok(vec![Subject::Whole]),
        (Some(written), None) => {
            // A node that is expected and never started is in no [[nodes]] table.
            let expected = &config.settings.expected;
            if let [only] = &written.get_ref().0[..]
                && let Ok(found) = expected.binary_search_by(|name| name.as_str().cmp(only))
            {
                return Ok(vec![Subject::Node(expected[found].clone())]);
            }
            let picked = names.pick(written, nodes)?.into_iter();
            Ok(picked
                .map(|i| Subject::Node(nodes[i].name.clone()))
                .collect())
        }
        (None, Some(written)) if table.detector.is_none() => {
            let (place, name) = Place::split(written.clone());
            let mut known = config.settings.groups.iter().map(|g| g.name.as_str());
            let meant = nearest(&name, known.clone());
            let hint = meant.map_or(String::new(), |near| format!(": the nearest is {near}"));
            place.require(
                known.any(|known| known == name.as_str()),
                format_args!("there is no group {name}{hint}"),
            )?;
            Ok(vec![Subject::Group(name)])
        }
        _ => Err(header.problem("`group` goes with neither `node` nor `detector`")),
    }
}

/// By its whole spec, or else the first of that name.
fn detector(written: &Spanned<String>, config: &Config) -> Checked<Spec> {
    let (text, running) = (written.get_ref().trim(), &config.settings.detectors);
    let spec = text.parse::<Spec>().ok();
    let exact = running.iter().find(|&d| Some(d) == spec.as_ref());
    let found = exact
        .or_else(|| running.iter().find(|d| d.name() == text))
        .cloned();
    found.ok_or_else(|| {
        let running: Vec<_> = running.iter().map(Spec::to_string).collect();
        let message = format!(
            "{text:.60} is not among the detectors: {}",
            running.join(" ")
        );
        Place::of(written).problem(message)
    })
}

fn claims(table: &ExpectTable, names: &mut Names) -> Checked<Vec<Claim>> {
    let mut claims = Vec::new();
    claims.extend(table.state.clone().map(|states| Claim::State(states.0)));
    claims.extend(table.cause.map(Claim::Cause));
    claims.extend(table.trusted.map(Claim::Trusted));
    claims.extend(table.levels.clone().map(Claim::Levels));
    if let Some(written) = &table.critical {
        let mut critical = Vec::new();
        for text in &written.get_ref().0 {
            critical.extend(names.literals(Place::of(written), text)?);
        }
        critical.sort_unstable();
        claims.push(Claim::Critical(critical));
    }
    let timeout = table.timeout.iter();
    claims.extend(timeout.map(|bounds| between(Figure::Timeout, bounds, Span::as_millis_f64)));
    for (figure, bounds) in [
        (Figure::Mistakes, &table.mistakes),
        (Figure::Beats, &table.beats),
        (Figure::Lost, &table.lost),
        (Figure::Restarts, &table.restarts),
        (Figure::PureBeats, &table.pure_beats),
        (Figure::Margin, &table.margin),
        (Figure::TrustedSets, &table.trusted_sets),
        (Figure::Stalls, &table.stalls),
        (Figure::Detected, &table.detected),
        (Figure::Missed, &table.missed),
    ] {
        claims.extend(bounds.iter().map(|b| between(figure, b, |n| n as f64)));
    }
    Ok(claims)
}
