//! From the ballots on one node to its state, and the events that tell of it.

use std::sync::Arc;

use super::roster::{Ballot, Node};
use super::source::{Source, Standing};
use super::{Change, Merge, SourceId, rule};
use crate::model::event::{Event, EventKind, State};
use crate::model::id::{Incarnation, Labels, MonitorId, NodeId};
use crate::model::input::Vote;
use crate::time::Moment;

type Voter<'a> = (&'a Source, &'a Ballot);

struct Verdict {
    state: State,
    labels: Labels,
    incarnation: Option<(Incarnation, i128)>,
    suspected_by: u32,
    /// Empty when no monitor hears the agent now.
    monitors: Vec<MonitorId>,
    /// A vote for that state, whose event has the particulars.
    witness: Option<Arc<Vote>>,
}

/// Keeps the voters that pass, unless none does.
fn prefer(voters: &mut Vec<Voter<'_>>, passes: impl Fn(&Voter<'_>) -> bool) {
    if voters.iter().any(&passes) {
        voters.retain(passes);
    }
}

/// A source that does not run a detector answers for it with its verdict.
fn suspects((source, ballot): &Voter<'_>, detector: usize) -> bool {
    match source.bits.get(detector) {
        Some(&Some(bit)) => ballot.vote.suspected_by >> bit & 1 == 1,
        _ => ballot.state == State::Down,
    }
}

impl Merge {
    pub(super) fn ballots<'a>(&'a self, node: &'a Node) -> impl Iterator<Item = Voter<'a>> {
        let ballots = node.ballots.iter();
        ballots.map(|ballot| (&self.sources[&ballot.source], ballot))
    }

    /// The ballots that count, and the monitors that the agent is heard to name.
    fn electorate<'a>(&'a self, node: &'a Node) -> (Vec<Voter<'a>>, Vec<MonitorId>) {
        let mut voters: Vec<_> = self.ballots(node).collect();
        voters.retain(|(source, ballot)| {
            matches!(source.standing, Standing::Voting | Standing::Replaying)
                && rule::is_opinion(ballot.state)
        });
        let mut opinions = self
            .ballots(node)
            .filter(|(_, b)| rule::is_opinion(b.state));
        if opinions.any(|(source, _)| source.is_watching()) {
            voters.retain(|(source, _)| source.deference.is_none());
        }
        prefer(&mut voters, |(s, _)| s.standing == Standing::Voting);

        // A monitor that has just woken still shows the dead as up, until its own timeout runs.
        let steady_and_down = |(s, b): &Voter<'_>| s.probation.is_none() && b.state == State::Down;
        if node.state == State::Down && voters.iter().any(steady_and_down) {
            voters.retain(|(source, _)| source.probation.is_none());
        }

        let ages = voters
            .iter()
            .map(|(_, b)| b.vote.incarnation.map(|it| (b.born, it)));
        let newest = ages.flatten().max_by_key(|&(born, _)| born);
        voters.retain(|(_, ballot)| ballot.vote.incarnation == newest.map(|(_, it)| it));

        let hearing = voters.iter().filter(|(_, ballot)| ballot.state.counts());
        let named: Vec<_> = hearing.flat_map(|(_, b)| b.vote.monitors.clone()).collect();
        let current = if named.is_empty() {
            &node.monitors
        } else {
            &named
        };
        let is_current = |(source, ballot): &Voter<'_>| {
            current.is_empty() || current.contains(&source.id) || ballot.state.counts()
        };
        // One that remembers the node from before its own restart has a new id, and names nobody.
        voters.retain(|voter| is_current(voter) || voter.1.vote.monitors.is_empty());
        prefer(&mut voters, is_current);
        (voters, named)
    }

    /// None while it is too soon to give up on the node's last voter.
    fn verdict(&self, node: &Node) -> Option<Verdict> {
        let (voters, monitors) = self.electorate(node);
        let Some(state) = rule::tally(voters.iter().map(|(_, ballot)| ballot.state)) else {
            return self.verdict_of_nobody(node);
        };
        let ballots = || voters.iter().map(|&(_, ballot)| ballot);
        let freshest = ballots().find(|b| b.state.counts()).or(ballots().next())?;
        let suspected = (0..self.settings.detectors.len().min(u32::BITS as usize))
            .filter(|&detector| voters.iter().all(|voter| suspects(voter, detector)));
        let witnesses = ballots().filter(|b| b.state == state && b.vote.event.is_some());
        Some(Verdict {
            state,
            labels: freshest.vote.labels.clone(),
            incarnation: freshest.vote.incarnation.map(|it| (it, freshest.born)),
            suspected_by: suspected.map(|detector| 1 << detector).sum(),
            monitors,
            witness: witnesses.map(|ballot| Arc::clone(&ballot.vote)).next(),
        })
    }

    fn verdict_of_nobody(&self, node: &Node) -> Option<Verdict> {
        let mut ballots = self.ballots(node);
        if ballots.any(|(source, _)| matches!(source.standing, Standing::Lapsed { .. })) {
            return None;
        }
        let doubt = node.ballots.iter().find(|b| b.state == State::Unknown);
        let known = node.heard || doubt.is_some();
        Some(Verdict {
            state: if known { State::Unknown } else { State::Unseen },
            labels: node.labels.clone(),
            incarnation: node.incarnation,
            suspected_by: 0,
            monitors: Vec::new(),
            witness: doubt.map(|ballot| Arc::clone(&ballot.vote)),
        })
    }

    pub(super) fn judge_all(&mut self, now: Moment) {
        for id in self.roster.ids() {
            self.judge(now, id);
        }
        self.report_groups(now);
    }

    pub(super) fn judge(&mut self, at: Moment, id: NodeId) {
        let Some(verdict) = self.verdict(self.roster.get(id)) else {
            return;
        };
        let node = self.roster.get_mut(id);
        if !verdict.monitors.is_empty() {
            node.monitors.clone_from(&verdict.monitors);
        }
        let identity = |incarnation: Option<(Incarnation, _)>| incarnation.map(|(it, _)| it);
        let reborn = identity(node.incarnation) != identity(verdict.incarnation);
        let relabelled = node.labels != verdict.labels;
        let unmoved = (node.state, node.suspected_by) == (verdict.state, verdict.suspected_by);
        if unmoved && !reborn && !relabelled {
            return;
        }
        let at = self.stamp(at);
        if reborn {
            self.report_restart(at, id, &verdict);
        }
        let event = self.transition(at, id, &verdict);
        self.enact(at, id, verdict, event);
        if relabelled {
            self.seat(at, id);
        } else {
            self.weigh(at, id);
        }
    }

    fn report_restart(&mut self, at: Moment, id: NodeId, verdict: &Verdict) {
        let node = self.roster.get(id);
        let lives = node.incarnation.zip(verdict.incarnation);
        let contested = node.state == State::Conflict || verdict.state == State::Conflict;
        if lives.is_some_and(|((_, before), (_, after))| after > before) && !contested {
            let name = node.name.clone();
            self.groups.excuse(id);
            self.tell(at, EventKind::Restarted, |event| event.node = Some(name));
        }
    }

    fn transition(&mut self, at: Moment, id: NodeId, verdict: &Verdict) -> Option<Event> {
        let node = self.roster.get(id);
        if node.state == verdict.state {
            return None;
        }
        let told = verdict.witness.as_ref().and_then(|vote| vote.event.clone());
        // No path is blamed yet: one monitor is always the first to see a node come back.
        let dissent = self
            .dissent(node)
            .filter(|_| verdict.state == State::Suspect);
        let dissent = dissent.map(|(deaf, hearing)| format!("heard by {hearing}, not by {deaf}"));
        let (name, from) = (node.name.clone(), node.state);
        let own = self.event(at, verdict.state.into());
        let told = told.unwrap_or_else(|| own.clone());
        Some(Event {
            time: own.time,
            t_ms: own.t_ms,
            event: own.event,
            node: Some(name),
            from: Some(from),
            detail: dissent.or(told.detail),
            ..told
        })
    }

    fn enact(&mut self, at: Moment, id: NodeId, verdict: Verdict, event: Option<Event>) {
        let node = self.roster.get_mut(id);
        if let Some(event) = &event {
            node.since = at;
            self.outputs.push(Change::Event(event.clone().into()));
        }
        node.state = verdict.state;
        node.heard |= rule::is_opinion(verdict.state);
        node.labels = verdict.labels;
        node.incarnation = verdict.incarnation;
        node.suspected_by = verdict.suspected_by;
        let vote = Vote {
            event,
            ..node.vote(at)
        };
        self.outputs.push(Change::Vote(vote.into()));
    }

    /// The monitors that do not hear the node and those that do, when there are both.
    pub(super) fn dissent(&self, node: &Node) -> Option<(String, String)> {
        let names = |fits: fn(State) -> bool| {
            let voters = self.paths(node).filter(|(source, ballot)| {
                source.standing == Standing::Voting && fits(ballot.state)
            });
            let names: Vec<_> = voters.map(|(source, _)| &*source.name).collect();
            (!names.is_empty()).then(|| names.join(" and "))
        };
        let deaf = names(|state| matches!(state, State::Down | State::Unknown))?;
        let hearing = names(|state| state == State::Up)?;
        Some((deaf, hearing))
    }

    /// The ballots of the monitors that the node beats to, or tries to.
    pub(super) fn paths<'a>(&'a self, node: &'a Node) -> impl Iterator<Item = Voter<'a>> {
        self.ballots(node).filter(|(source, ballot)| {
            let named = node.monitors.is_empty() || node.monitors.contains(&source.id);
            named || ballot.state.counts() || ballot.state == State::Unknown
        })
    }

    pub(super) fn replace_votes(&mut self, now: Moment, source: SourceId, votes: &[Vote]) {
        self.roster.withdraw(source);
        for vote in votes {
            self.record(now, source, vote.clone().into());
        }
    }

    /// None if the node is not on the roster, and is not to be.
    pub(super) fn record(
        &mut self,
        at: Moment,
        source: SourceId,
        vote: Arc<Vote>,
    ) -> Option<NodeId> {
        let known = self.roster.find(&vote.node);
        let id = known.or_else(|| vote.state.and_then(|_| self.admit(at, &vote.node)))?;
        self.roster.get_mut(id).cast(at, source, vote);
        Some(id)
    }
}
