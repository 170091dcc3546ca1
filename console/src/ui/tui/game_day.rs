//! Saves the injected faults as a scenario that can be played again, simulated or on the cluster.
//! The field names of the types here are the keys of that file.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use anyhow::{Context, Result};
use qualm_common::model::fault::FaultKind;
use qualm_common::model::id::{Labels, Name};
use qualm_common::model::service::SERVICE_LABEL;
use qualm_common::model::view::{
    ActiveFault, Depth, FaultScore, GroupStatus, NodeStatus, Review, Status,
};
use qualm_common::time::Span;
use serde::Serialize;

use crate::base::draft;
use crate::base::observer::Observer;
use crate::config;

/// Detectors get this long to learn before the first fault, and to recover after the last.
const QUIET: Span = Span::from_secs(10);
/// Of a larger fleet, only the nodes that were faulted or are in a group are kept.
const WHOLE_FLEET: usize = 100;

#[derive(Serialize)]
struct Scenario<'a> {
    description: String,
    duration: Span,
    detectors: Vec<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    confirm: Option<bool>,
    nodes: Vec<Node<'a>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    groups: Vec<Group<'a>>,
    faults: Vec<Fault<'a>>,
}

#[derive(Serialize)]
struct Node<'a> {
    name: &'a Name,
    interval: Option<Span>,
    delay: Option<Span>,
    labels: Option<&'a Labels>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    services: Vec<&'a Name>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    lifeline: bool,
}

#[derive(Serialize)]
struct Group<'a> {
    name: &'a Name,
    detector: Option<&'a str>,
    subsets: Vec<Subset<'a>>,
}

#[derive(Serialize)]
struct Subset<'a> {
    name: Option<&'a Name>,
    threshold: &'a str,
    members: BTreeMap<&'a Name, f64>,
}

#[derive(Serialize)]
struct Fault<'a> {
    at: Span,
    node: &'a Name,
    kind: &'static str,
    value: Option<String>,
    #[serde(rename = "for")]
    length: Span,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    real: bool,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    to: &'a [Name],
}

/// Writes a new file in the current folder, and returns its path.
pub fn save(observer: &dyn Observer) -> Result<PathBuf> {
    let status = observer.status(Depth::Brief)?;
    let confirm = observer.settings().ok().map(|settings| settings.confirm);
    let text = write(&status, &observer.review()?, confirm)?;
    let stamp = status.time.timestamp().strftime("%Y%m%dT%H%M%SZ");
    let path = std::path::absolute(format!("qualm-game-day-{stamp}.toml"))?;
    draft::write_text(&path, false, &text)?;
    Ok(path)
}

fn write(status: &Status, review: &Review, confirm: Option<bool>) -> Result<String> {
    let known = review
        .faults
        .iter()
        .filter(|f| status.node(&f.node).is_some());
    let first_ms = known.clone().map(|f| f.began_ms).reduce(f64::min);
    let first_ms = first_ms.context("no fault has been injected, so there is nothing to save")?;
    let faults: Vec<Fault> = known.map(|score| fault(score, first_ms)).collect();
    let last_end = faults.iter().map(|fault| fault.at + fault.length).max();

    let subsets = status.groups.iter().flat_map(|group| &group.subsets);
    let members = subsets.flat_map(|subset| &subset.members).map(|m| &m.name);
    let involved: BTreeSet<&Name> = members.chain(faults.iter().map(|f| f.node)).collect();
    let is_kept =
        |node: &&NodeStatus| status.nodes.len() <= WHOLE_FLEET || involved.contains(&node.name);
    let mut services = BTreeMap::<&Name, Vec<&Name>>::new();
    for service in status.nodes.iter().filter(is_kept) {
        if let (Some(host), Some(name)) = (&service.host, service.labels.get(SERVICE_LABEL)) {
            services.entry(host).or_default().push(name);
        }
    }
    // A fault that only an agent's heartbeats felt gave no diagnosis, and must give none again.
    let diagnosed = review
        .incidents
        .iter()
        .filter(|it| it.finding.diagnosis.is_some());
    let diagnosed: BTreeSet<_> = diagnosed.flat_map(|it| &it.node).collect();
    let hosts = status.nodes.iter().filter(|it| it.host.is_none());
    let nodes = hosts.filter_map(|host| {
        let services = services.remove(&host.name);
        (is_kept(&host) || services.is_some()).then(|| Node {
            services: services.unwrap_or_default(),
            lifeline: diagnosed.contains(&host.name),
            ..node(host)
        })
    });
    let text = toml::to_string(&Scenario {
        description: format!("A game day, saved from the console at {}", status.time),
        duration: last_end.unwrap_or_default() + QUIET,
        detectors: status
            .monitor
            .detectors
            .iter()
            .map(|spec| &**spec)
            .collect(),
        confirm,
        nodes: nodes.collect(),
        groups: status.groups.iter().filter_map(group).collect(),
        faults,
    })?;
    let reread = config::parse(&text, "the scenario", "".as_ref());
    reread.context("this session cannot be written as a scenario")?;
    Ok(text)
}

fn whole_millis(ms: f64) -> Span {
    Span::from_millis(ms.round() as u64)
}

fn fault(score: &FaultScore, first_ms: f64) -> Fault<'_> {
    let lasted = score
        .ended_ms
        .map(|ended| whole_millis((ended - score.began_ms).max(1.0)));
    Fault {
        at: QUIET + whole_millis(score.began_ms - first_ms),
        node: &score.node,
        kind: score.fault.kind.name(),
        value: match score.fault.kind {
            FaultKind::Delay(held) | FaultKind::Jitter(held) => Some(held.to_string()),
            FaultKind::Loss(share) => Some(share.to_string()),
            _ => None,
        },
        length: lasted.unwrap_or(score.fault.length),
        real: score.reach.is_real(),
        to: &score.to,
    }
}

fn node(node: &NodeStatus) -> Node<'_> {
    let is_delayed = |active: &ActiveFault| !active.fault.kind.silences();
    let usual_rtt = node.rtt_ms.filter(|_| !node.faults.iter().any(is_delayed));
    Node {
        services: Vec::new(),
        lifeline: false,
        name: &node.name,
        interval: Some(Span::from_millis_f64(node.interval_ms)).filter(|span| !span.is_zero()),
        delay: usual_rtt.map(|ms| Span::from_millis_f64(ms / 2.0)),
        labels: Some(&node.labels).filter(|labels| !labels.is_empty()),
    }
}

/// Returns None if one of the group's patterns has matched nobody.
fn group(group: &GroupStatus) -> Option<Group<'_>> {
    let subsets = group.subsets.iter().map(|subset| {
        (!subset.members.is_empty()).then(|| Subset {
            name: subset.name.as_ref(),
            threshold: &subset.threshold,
            members: subset.members.iter().map(|m| (&m.name, m.factor)).collect(),
        })
    });
    Some(Group {
        name: &group.name,
        detector: group.detector.as_deref(),
        subsets: subsets.collect::<Option<_>>()?,
    })
}
