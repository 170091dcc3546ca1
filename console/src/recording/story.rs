//! What was concluded, in order, from a monitor's recording or a hub's history alike.

use std::collections::HashMap;

use anyhow::Result;
use qualm_common::groups::Groups;
use qualm_common::model::event::{Event, State};
use qualm_common::model::history::{NodeStanding, Page, Standings};
use qualm_common::model::id::{Labels, Name, NodeId, NodeKind};
use qualm_common::model::input::{Input, Roster};
use qualm_common::model::service;
use qualm_common::model::settings::Settings;
use qualm_common::time::{Moment, Span};

use super::history::changes_settings;
use super::log::{Block, Continuity, Log};
use super::record::Record;

/// A hub takes up its monitors' groups in this first part of a run, with no event.
const STARTING: Span = Span::from_secs(10);

#[derive(Clone, Copy)]
pub enum Turn<'a> {
    Settings(&'a Settings),
    /// These replace all that went before.
    Standings(&'a Standings),
    /// Its own `t_ms` is on its run's clock.
    Event(&'a Event),
    Labels(&'a Name, &'a Labels),
    Page(&'a Page),
    /// Nothing is known from here until the next standings.
    Break,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Telling {
    /// Only what changes who counts as up is sure to be told.
    Uptime,
    Whole,
}

impl Log {
    /// Tells each turn with its place on the timeline, from the checkpoint before the window. It
    /// ends with a break, at the end of the window.
    pub fn story(&self, telling: Telling, mut each: impl FnMut(Moment, Turn)) -> Result<()> {
        let until = *self.window.end();
        let (mut reached, mut awaits_checkpoint) = (None, false);
        self.blocks_for_window(|reader, block| {
            if block.continuity != Continuity::Seamless {
                reached.inspect(|&at| each(at, Turn::Break));
                awaits_checkpoint = true;
            }
            reached = Some((block.frame.last + block.shift).min(until));
            let is_starting = block.start().since(self.outline.runs[block.run].start) < STARTING;
            let opens = block.frame.opens_with_checkpoint
                && (awaits_checkpoint || (is_starting && block.frame.is_history));
            if !opens && !tells(&block, telling) {
                return Ok(());
            }
            for (at, record) in reader.records(&block) {
                let at = match &record {
                    Record::Event(event) => event.at() + block.shift,
                    _ => at + block.shift,
                };
                match &record {
                    _ if at > until => {}
                    Record::Checkpoint(point) if opens => {
                        awaits_checkpoint = false;
                        each(at, Turn::Settings(&point.settings));
                        let of_roster = || standings(point.roster.as_ref(), &point.settings);
                        each(
                            at,
                            Turn::Standings(&point.standings.clone().unwrap_or_else(of_roster)),
                        );
                    }
                    Record::Input(Input::Restore(roster)) => {
                        let mut restored = standings(Some(roster), &Settings::default());
                        // The monitor tells anew of each node that it hears, or that is still down.
                        let stayed = restored
                            .nodes
                            .iter_mut()
                            .filter(|it| it.state != State::Left);
                        for node in stayed.filter(|node| node.state != State::Unseen) {
                            node.state = State::Unseen;
                            node.lasted = Span::ZERO;
                        }
                        each(at, Turn::Standings(&restored));
                    }
                    Record::Input(Input::Hello { profile, .. }) => {
                        each(at, Turn::Labels(&profile.name, &profile.labels));
                    }
                    Record::Labels(node, labels) => each(at, Turn::Labels(node, labels)),
                    Record::Event(event) => {
                        awaits_checkpoint |= changes_settings(event);
                        each(at, Turn::Event(event));
                    }
                    Record::Page(page) => each(at, Turn::Page(page)),
                    _ => {}
                }
            }
            Ok(())
        })?;
        reached.inspect(|&at| each(at, Turn::Break));
        Ok(())
    }
}

fn tells(Block { frame, .. }: &Block, telling: Telling) -> bool {
    match (frame.is_history, telling) {
        (true, Telling::Uptime) => frame.bears_on_uptime,
        (true, Telling::Whole) => frame.has_conclusions,
        // A monitor restores its roster just after its first checkpoint.
        (false, Telling::Uptime) => frame.has_conclusions || frame.number == 1,
        (false, Telling::Whole) => true,
    }
}

/// Puts the nodes into the groups of these settings. Each node's id is its place.
pub fn groups_of<'a>(
    nodes: impl Iterator<Item = &'a NodeStanding>,
    settings: &Settings,
    now: Moment,
) -> Groups {
    let mut groups = Groups::new(&settings.groups, now);
    for (id, node) in (0..).map(NodeId).zip(nodes) {
        groups.admit(now, id, node.kind(), &node.name, &node.labels);
        groups.set(now, id, node.state, 0);
    }
    groups
}

/// A monitor's checkpoint does not hold its groups' results, so they are worked out from its verdicts.
fn standings(roster: Option<&Roster>, settings: &Settings) -> Standings {
    let Some(roster) = roster else {
        return Standings::default();
    };
    let hosts = roster.nodes.iter().map(|it| NodeStanding {
        name: it.name.clone(),
        host: None,
        is_target: it.kind == NodeKind::Target,
        labels: it.labels.clone(),
        state: it.state,
        finding: it.finding.clone(),
        lasted: it.lasted.unwrap_or_default(),
        maintenance_left: it.maintenance_left,
    });
    let labels_of: HashMap<_, _> = roster
        .nodes
        .iter()
        .map(|host| (&host.name, &host.labels))
        .collect();
    let services = roster.services.iter().filter_map(|it| {
        let host = &it.reported.host;
        let (name, labels) = service::identify(host, labels_of.get(host)?, &it.name).ok()?;
        Some(NodeStanding {
            name,
            host: Some(it.reported.host.clone()),
            is_target: false,
            labels,
            state: it.state,
            finding: it.finding.clone(),
            lasted: it.lasted,
            maintenance_left: it.maintenance_left,
        })
    });
    let nodes: Vec<_> = hosts.chain(services).collect();
    let judged = groups_of(nodes.iter(), settings, Moment::ZERO);
    let specs = settings
        .groups
        .iter()
        .filter(|_| settings.judge_groups)
        .enumerate();
    Standings {
        groups: specs
            .map(|(at, it)| (it.name.clone(), judged.trusted(at)))
            .collect::<Vec<_>>(),
        nodes,
    }
}
