//! Brings the notes that earlier releases wrote into today's form.

use qualm_common::model::fault::{Aim, Notice};
use qualm_common::model::id::{Incarnation, Name, NodeKind, PeerId};
use qualm_common::model::input::{Input, Roster};
use serde::Deserialize;

use crate::recording::record::Record;

/// The notice of a real fault used to be an input of its own.
#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum EarlierNote {
    Input(EarlierInput),
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum EarlierInput {
    RealNotice { peer: PeerId, notice: RealNotice },
}

#[derive(Deserialize)]
struct RealNotice {
    notice: Notice,
    aim: RealAim,
    detail: String,
}

#[derive(Deserialize)]
struct RealAim {
    service: Option<Name>,
    to: Vec<Name>,
}

/// Reads a kind of note that is no longer written.
pub fn read(line: &[u8]) -> Option<Record> {
    let EarlierNote::Input(EarlierInput::RealNotice { peer, notice: real }) =
        serde_json::from_slice(line).ok()?;
    let notice = Box::new(Notice {
        aim: Aim::Real {
            service: real.aim.service,
            to: real.aim.to,
        },
        detail: real.detail,
        ..real.notice
    });
    Some(Record::Input(Input::Notice { peer, notice }))
}

/// Gives targets their kind. Earlier releases stored none, and knew a target by its incarnation.
pub fn mark_targets(record: &mut Record) {
    match record {
        Record::Input(Input::Hello { profile, .. }) => {
            mark(&mut profile.kind, Some(profile.incarnation))
        }
        Record::Input(Input::Restore(roster)) => mark_in_roster(roster),
        Record::Checkpoint(checkpoint) => checkpoint.roster.iter_mut().for_each(mark_in_roster),
        _ => {}
    }
}

fn mark_in_roster(roster: &mut Roster) {
    for node in &mut roster.nodes {
        mark(&mut node.kind, node.incarnation);
    }
    for session in &mut roster.sessions {
        mark(&mut session.profile.kind, Some(session.profile.incarnation));
    }
}

fn mark(kind: &mut NodeKind, incarnation: Option<Incarnation>) {
    *kind = kind.of_stored_node(incarnation);
}
