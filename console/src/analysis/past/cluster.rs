//! The cluster as it stood at some point of its story.

use std::collections::BTreeMap;

use qualm_common::model::diagnosis::Finding;
use qualm_common::model::event::{Event, EventKind, State};
use qualm_common::model::history::NodeStanding;
use qualm_common::model::id::{Labels, Name};
use qualm_common::model::settings::Settings;
use qualm_common::model::view::{NodeStatus, Status, name_outages};
use qualm_common::time::{Moment, Span};

use crate::recording::{Turn, groups_of};

struct Node {
    standing: NodeStanding,
    since_ms: f64,
    maintained_until: Moment,
}

#[derive(Default)]
pub struct PastCluster {
    pub settings: Settings,
    nodes: BTreeMap<Name, Node>,
    trust: BTreeMap<Name, Option<bool>>,
    is_blind: bool,
}

impl PastCluster {
    pub fn follow(&mut self, at: Moment, turn: Turn) {
        match turn {
            Turn::Settings(settings) => self.settings = settings.clone(),
            Turn::Standings(standings) => {
                let nodes = standings.nodes.iter().map(|it| Node {
                    standing: it.clone(),
                    since_ms: at.as_millis_f64() - it.lasted.as_millis_f64(),
                    maintained_until: at + it.maintenance_left,
                });
                self.nodes = nodes.map(|it| (it.standing.name.clone(), it)).collect();
                (self.trust, self.is_blind) = (standings.groups.iter().cloned().collect(), false);
            }
            Turn::Labels(name, labels) => self.node(at, name).standing.labels = labels.clone(),
            Turn::Event(event) => self.take(at, event),
            Turn::Page(_) | Turn::Break => {}
        }
    }

    fn node(&mut self, at: Moment, name: &Name) -> &mut Node {
        self.nodes.entry(name.clone()).or_insert_with(|| Node {
            standing: NodeStanding {
                name: name.clone(),
                host: None,
                is_target: false,
                labels: Labels::default(),
                state: State::Unseen,
                finding: Finding::default(),
                lasted: Span::ZERO,
                maintenance_left: Span::ZERO,
            },
            since_ms: at.as_millis_f64(),
            maintained_until: at,
        })
    }

    fn take(&mut self, at: Moment, event: &Event) {
        match (event.kind(), event.node(), event.group()) {
            (EventKind::Blind | EventKind::Sighted, ..) => {
                self.is_blind = event.kind() == EventKind::Blind;
            }
            (EventKind::Forgotten, Some(name), _) => drop(self.nodes.remove(name)),
            (EventKind::Diagnosis, Some(name), _) => {
                self.node(at, name).standing.finding = event.finding();
            }
            (EventKind::Maintenance, Some(name), _) => {
                self.node(at, name).maintained_until = at + event.maintenance().unwrap_or_default();
            }
            (kind, Some(name), _) => {
                if let Some(state) = kind.state() {
                    let node = self.node(at, name);
                    (node.standing.state, node.standing.host) = (state, event.host().cloned());
                    node.standing.finding = match state {
                        State::Up => Finding::default(),
                        _ => event.finding(),
                    };
                    node.since_ms = at.as_millis_f64();
                }
            }
            (kind, None, Some(group)) => {
                if let Some(trusted) = kind.trust() {
                    self.trust.insert(group.clone(), trusted);
                }
            }
            _ => {}
        }
    }

    pub fn has_untrusted_group(&self) -> bool {
        self.trust.values().any(|&it| it == Some(false))
    }

    /// It has no wall time, and none of the figures that come from beats.
    pub fn status(&self, at: Moment) -> Status {
        let nodes = self.nodes.values().map(|it| &it.standing);
        let mut status = self.outline(at, self.nodes.values());
        status.groups = groups_of(nodes, &self.settings, at).status(at, |_, _| Span::ZERO);
        for group in &mut status.groups {
            group.trusted = self.trust.get(&group.name).copied().flatten();
        }
        name_outages(&mut status);
        status
    }

    /// Is as [`Self::status`] for a cluster of that node alone, which is far less work.
    pub fn status_of(&self, at: Moment, node: &Name) -> Status {
        let host = self
            .nodes
            .get(node)
            .and_then(|it| it.standing.host.as_ref());
        let names = host.into_iter().chain([node]);
        let mut status = self.outline(at, names.filter_map(|it| self.nodes.get(it)));
        name_outages(&mut status);
        status
    }

    fn outline<'a>(&self, at: Moment, nodes: impl Iterator<Item = &'a Node>) -> Status {
        let row = |node: &Node| {
            let (standing, left) = (&node.standing, node.maintained_until.since(at));
            NodeStatus {
                kind: standing.kind(),
                host: standing.host.clone(),
                state: standing.state,
                diagnosis: standing.finding.diagnosis,
                detail: standing.finding.detail.clone(),
                state_ms: (at.as_millis_f64() - node.since_ms).max(0.0),
                trouble: standing.state.is_trouble(),
                labels: standing.labels.clone(),
                maintenance_ms: (!left.is_zero()).then(|| left.as_millis_f64()),
                ..NodeStatus::unseen(standing.name.clone())
            }
        };
        let mut status = Status {
            t_ms: at.as_millis_f64(),
            nodes: nodes.map(row).collect(),
            topology: self.settings.topology(),
            ..Status::default()
        };
        status.monitor.blind = self.is_blind;
        status.apply_hosts_to_services();
        status
    }
}
