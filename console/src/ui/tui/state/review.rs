//! The lists of the scoreboard and the why view: filtered, newest first, with a cursor.

use qualm_common::model::cause::{Episode, episodes};
use qualm_common::model::event::Event;
use qualm_common::model::id::Name;
use qualm_common::model::view::FaultScore;

use super::{App, View, stepped};

/// Tells one line from the others, however many newer ones come.
#[derive(Clone, Debug, PartialEq)]
pub struct Pick {
    t_ms: f64,
    node: Option<Name>,
    kind: &'static str,
}

impl Pick {
    pub fn of_fault(fault: &FaultScore) -> Self {
        Self {
            t_ms: fault.began_ms,
            node: Some(fault.node.clone()),
            kind: fault.fault.kind.name(),
        }
    }

    pub fn of_episode(episode: &Episode) -> Self {
        Self {
            t_ms: episode.first().t_ms,
            node: episode.first().node.clone(),
            kind: "",
        }
    }
}

impl App {
    fn is_shown(&self, node: Option<&Name>) -> bool {
        let admits = |name: &Name| {
            self.status
                .node(name)
                .is_some_and(|n| self.nodes.filter.admits(n))
        };
        self.nodes.filter.is_empty() || node.is_some_and(admits)
    }

    pub fn shown_events(&self) -> impl Iterator<Item = &Event> {
        let events = self.events.iter().rev();
        events.filter(|event| self.is_shown(event.node.as_ref()))
    }

    pub fn shown_faults(&self) -> Vec<&FaultScore> {
        let faults = self.review.faults.iter().rev();
        faults.filter(|f| self.is_shown(Some(&f.node))).collect()
    }

    /// Those that got as far as `down` come before the mere suspicions.
    pub fn shown_episodes(&self) -> Vec<Episode<'_>> {
        let incidents = self.review.incidents.iter();
        let mut episodes = episodes(incidents.filter(|i| self.is_shown(i.node.as_ref())));
        episodes.reverse();
        episodes
            .sort_by_key(|episode| !episode.incidents.iter().any(|i| i.down || i.node.is_none()));
        episodes
    }

    fn picks(&self) -> Vec<Pick> {
        match self.view {
            View::Scores => self
                .shown_faults()
                .into_iter()
                .map(Pick::of_fault)
                .collect(),
            _ => self.shown_episodes().iter().map(Pick::of_episode).collect(),
        }
    }

    pub fn position_among(&self, picks: &[Pick]) -> usize {
        let picked = picks
            .iter()
            .position(|pick| Some(pick) == self.pick.as_ref());
        picked.unwrap_or(0)
    }

    /// Its node becomes the selected one, so that the other views show it.
    pub(super) fn set_pick(&mut self, pick: Pick) {
        if pick.node.is_some() {
            self.nodes.selected.clone_from(&pick.node);
        }
        self.pick = Some(pick);
    }

    pub(super) fn step_pick(&mut self, by: isize) {
        let picks = self.picks();
        let position = stepped(Some(self.position_among(&picks)), by, picks.len());
        if let Some(pick) = picks.into_iter().nth(position) {
            self.set_pick(pick);
        }
    }

    /// Shows the node's curves at that time.
    pub(super) fn visit_pick(&mut self) {
        self.step_pick(0);
        let Some(t_ms) = self.pick.as_ref().map(|pick| pick.t_ms) else {
            return;
        };
        self.open(View::Curves);
        let is_off_chart = self.status.t_ms - t_ms > self.charts.window().as_millis_f64();
        if is_off_chart {
            self.seek_aftermath(t_ms);
        }
    }
}
