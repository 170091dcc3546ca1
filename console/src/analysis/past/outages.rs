//! A story's outages, each in the sentence that the console gave it at the time.

use std::collections::{BTreeMap, BTreeSet};

use qualm_common::model::cause::Cause;
use qualm_common::model::change::Change;
use qualm_common::model::diagnosis::Diagnosis;
use qualm_common::model::event::{Event, EventKind, State};
use qualm_common::model::id::Name;
use qualm_common::text::some_of;
use qualm_common::time::{Moment, Span};

use super::cluster::PastCluster;
use crate::recording::Turn;

/// An outage is named once nothing more has failed for this long.
const TOGETHER: Span = Span::from_secs(3);
const KEPT: usize = 20_000;

/// One outage, or all those of one node alone.
#[derive(Clone, Debug)]
pub struct PastOutage {
    /// This is of the latest, as are the cause and whether it was injected.
    pub summary: String,
    /// It has none where paths broke.
    pub nodes: Vec<Name>,
    pub began: Moment,
    pub last_began: Moment,
    pub count: u64,
    pub total: Span,
    pub longest: Span,
    pub cause: Option<Cause>,
    pub is_injected: bool,
    /// Whether the story shows its end.
    pub has_ended: bool,
}

impl PastOutage {
    fn new(summary: String, nodes: Vec<Name>, began: Moment) -> Self {
        Self {
            summary,
            nodes,
            began,
            last_began: began,
            count: 1,
            total: Span::ZERO,
            longest: Span::ZERO,
            cause: None,
            is_injected: false,
            has_ended: false,
        }
    }
}

struct Open {
    outage: PastOutage,
    left: BTreeSet<Name>,
}

/// Follows a story, along with the cluster that names its outages.
#[derive(Default)]
pub struct Outages {
    pub cluster: PastCluster,
    /// Outages that ended before this are left out.
    since: Moment,
    /// The nodes that are down and in no outage yet, each with when it was last heard.
    unnamed: BTreeMap<Name, (Moment, bool)>,
    last_failure: Moment,
    open: Vec<Open>,
    paths: PathBreaks,
    done: Vec<PastOutage>,
    /// Where in `done` each node has its own row.
    rows: BTreeMap<Name, usize>,
    pub left_out: usize,
    last_break: Moment,
}

impl Outages {
    pub fn since(since: Moment) -> Self {
        Self {
            since,
            ..Self::default()
        }
    }

    pub fn follow(&mut self, at: Moment, turn: Turn) {
        let ends_unnamed = match turn {
            Turn::Event(event) => {
                let is_unnamed = event.node().is_some_and(|it| self.unnamed.contains_key(it));
                is_unnamed
                    && (event.kind().state().is_some() || event.kind() == EventKind::Forgotten)
            }
            Turn::Break => true,
            _ => false,
        };
        if ends_unnamed || at.since(self.last_failure) > TOGETHER {
            self.name(at);
        }
        self.cluster.follow(at, turn);
        self.paths.follow(at, turn);
        match turn {
            Turn::Event(event) => self.take(at, event),
            Turn::Standings(standings) => {
                for node in &standings.nodes {
                    match node.state {
                        State::Down => self.fail(at, &node.name, at - node.lasted, false),
                        State::Unseen | State::Unknown => {}
                        _ => self.recover(self.last_break, &node.name, None),
                    }
                }
            }
            Turn::Break => self.last_break = at,
            _ => {}
        }
    }

    fn take(&mut self, at: Moment, event: &Event) {
        let Some(node) = event.node() else { return };
        match event.kind() {
            EventKind::Down | EventKind::Diagnosis
                if event.diagnosis() == Some(Diagnosis::HostDown) => {}
            EventKind::Down => {
                let heard = at - Span::from_millis_f64(event.silence_ms().unwrap_or(0.0));
                self.fail(at, node, heard, event.injected());
            }
            EventKind::Up | EventKind::Suspect | EventKind::Conflict => {
                // A node that is first heard after a break may have come back at any time in it.
                let was_watched = event.from() != Some(State::Unseen);
                self.recover(
                    if was_watched { at } else { self.last_break },
                    node,
                    event.cause(),
                );
            }
            EventKind::Left | EventKind::Forgotten => self.recover(at, node, None),
            _ => {}
        }
    }

    fn fail(&mut self, at: Moment, node: &Name, heard: Moment, is_injected: bool) {
        if self.open.iter().all(|it| !it.left.contains(node)) {
            self.unnamed
                .entry(node.clone())
                .or_insert((heard, is_injected));
            self.last_failure = at;
        }
    }

    fn name(&mut self, at: Moment) {
        let unnamed = std::mem::take(&mut self.unnamed);
        let status = match unnamed.first_key_value() {
            None => return,
            Some((only, _)) if unnamed.len() == 1 && !self.cluster.has_untrusted_group() => {
                self.cluster.status_of(at, only)
            }
            _ => self.cluster.status(at),
        };
        for named in status.outages {
            let mut nodes = named.nodes;
            nodes.retain(|it| unnamed.contains_key(it));
            if let Some(began) = nodes.iter().map(|it| unnamed[it].0).min() {
                let left: BTreeSet<_> = nodes.iter().cloned().collect();
                let outage = PastOutage {
                    is_injected: nodes.iter().all(|it| unnamed[it].1),
                    ..PastOutage::new(named.summary, nodes, began)
                };
                self.open.push(Open { outage, left });
            }
        }
    }

    fn recover(&mut self, at: Moment, node: &Name, cause: Option<Cause>) {
        let Some(index) = self.open.iter_mut().position(|it| it.left.remove(node)) else {
            return;
        };
        let open = &mut self.open[index];
        let is_telling = |it: &Cause| !matches!(it, Cause::Unknown | Cause::Silent);
        open.outage.cause = open.outage.cause.or(cause.filter(is_telling));
        if open.left.is_empty() {
            open.outage.has_ended = true;
            let outage = self.open.remove(index).outage;
            self.close(at, outage);
        }
    }

    fn close(&mut self, at: Moment, mut outage: PastOutage) {
        if at < self.since {
            return;
        }
        (outage.total, outage.longest) = (at.since(outage.began), at.since(outage.began));
        let alone = outage.nodes.first().filter(|_| outage.nodes.len() == 1);
        if let Some(row) = alone
            .and_then(|it| self.rows.get(it))
            .map(|&at| &mut self.done[at])
        {
            *row = PastOutage {
                began: row.began,
                count: row.count + 1,
                total: row.total + outage.total,
                longest: row.longest.max(outage.longest),
                ..outage
            };
        } else if self.done.len() < KEPT {
            self.rows
                .extend(alone.map(|it| (it.clone(), self.done.len())));
            self.done.push(outage);
        } else {
            self.left_out += 1;
        }
    }

    /// Call this once the story has ended. The oldest is first.
    pub fn finish(&mut self) -> Vec<PastOutage> {
        for open in std::mem::take(&mut self.open) {
            self.close(self.last_break, open.outage);
        }
        self.done
            .extend(std::mem::take(&mut self.paths).finish(self.since));
        self.done.sort_by_key(|it| it.began);
        std::mem::take(&mut self.done)
    }
}

type Path = (Name, Name);

/// Follows a story for the times at which any path between hosts was broken.
#[derive(Default)]
pub struct PathBreaks {
    began: Moment,
    broken: BTreeSet<Path>,
    /// Every path that has been broken since `began`.
    all: BTreeSet<Path>,
    done: Vec<PastOutage>,
}

impl PathBreaks {
    pub fn follow(&mut self, at: Moment, turn: Turn) {
        let Turn::Event(event) = turn else {
            if let Turn::Break = turn {
                self.end(at);
            }
            return;
        };
        let Change::Path {
            from,
            to,
            is_broken,
        } = &event.change
        else {
            return;
        };
        let path = (from.clone(), to.clone());
        if *is_broken {
            if self.all.is_empty() {
                self.began = at;
            }
            self.all.insert(path.clone());
            self.broken.insert(path);
        } else {
            self.broken.remove(&path);
            if self.broken.is_empty() {
                self.end(at);
            }
        }
    }

    fn end(&mut self, at: Moment) {
        let (all, broken) = (
            std::mem::take(&mut self.all),
            std::mem::take(&mut self.broken),
        );
        let hosts: BTreeSet<_> = all.iter().flat_map(|it| [&it.0, &it.1]).collect();
        let summary = match (all.first(), all.len(), hosts.len()) {
            (None, ..) => return,
            _ if self.done.len() == KEPT => return,
            (Some((from, to)), 1, _) => format!("{from} cannot reach {to}, one way"),
            (Some((a, b)), _, 2) => format!("{a} and {b} cannot reach each other"),
            (_, paths, _) => format!("{paths} paths are broken among {}", some_of(hosts, 5)),
        };
        self.done.push(PastOutage {
            total: at.since(self.began),
            longest: at.since(self.began),
            has_ended: broken.is_empty(),
            ..PastOutage::new(summary, Vec::new(), self.began)
        });
    }

    /// Gives those that lasted until `since` or later.
    pub fn finish(mut self, since: Moment) -> Vec<PastOutage> {
        self.done.retain(|it| it.began + it.total >= since);
        self.done
    }
}
