//! A node whose agent speaks another version of the wire is never well, and never falsely down.

use super::restarts::restarted;
use super::rig::{Rig, name};
use crate::model::event::{EventKind, State};
use crate::model::id::PeerId;
use crate::model::input::Input;

fn knock_for_a_minute(rig: &mut Rig, agent: u8) {
    for _ in 0..60 {
        rig.apply(Input::OtherVersion {
            name: name("a"),
            agent,
            monitor: 2,
        });
        rig.run("1s");
    }
}

fn watching() -> (Rig, usize) {
    let mut rig = Rig::new();
    let agent = rig.start("a");
    rig.run("5s");
    (rig, agent)
}

#[track_caller]
fn assert_hints(rig: &Rig, state: State, upgrade: &str) {
    let node = rig.node("a");
    assert_eq!((node.state, node.trouble), (state, true));
    assert!(node.hint.unwrap().ends_with(upgrade));
}

#[test]
fn a_remembered_node_is_unknown_until_its_agent_is_upgraded() {
    let mut rig = restarted(&watching().0);
    knock_for_a_minute(&mut rig, 1);
    assert_hints(&rig, State::Unknown, "upgrade the agent");
    assert_eq!(rig.engine.votes()[0].finding.detail, rig.node("a").hint);

    // An agent with no session cannot say goodbye, so its stop cannot be told from a crash.
    for _ in 0..2 {
        rig.run("5m");
        assert_hints(&rig, State::Unknown, "upgrade the agent");
        assert_eq!(rig.count(EventKind::Down), 0);
        rig = restarted(&rig);
    }
    let agent = rig.start("a");
    rig.run("1s");
    assert_eq!((rig.state("a"), rig.node("a").hint), (State::Up, None));
    rig.time_to_down(agent, "a");
}

#[test]
fn a_node_that_had_left_is_unknown_when_it_comes_back_in_another_version() {
    let (mut rig, agent) = watching();
    rig.agents[agent].runs = false;
    rig.apply(Input::Goodbye { peer: PeerId(0) });
    knock_for_a_minute(&mut rig, 3);
    assert_hints(&rig, State::Unknown, "upgrade the monitor");
}

#[test]
fn a_node_that_was_never_watched_is_unknown_only_while_it_knocks() {
    let mut rig = Rig::new();
    knock_for_a_minute(&mut rig, 1);
    assert_hints(&rig, State::Unknown, "upgrade the agent");
    rig.run("30s");
    assert_eq!((rig.state("a"), rig.node("a").hint), (State::Unseen, None));
}

#[test]
fn knocks_neither_put_off_a_down_nor_lift_it() {
    let (mut rig, agent) = watching();
    knock_for_a_minute(&mut rig, 1);
    assert_eq!((rig.state("a"), rig.node("a").hint), (State::Up, None));
    rig.agents[agent].runs = false;
    for _ in 0..2 {
        knock_for_a_minute(&mut rig, 1);
        assert_hints(&rig, State::Down, "upgrade the agent");
        assert_eq!(rig.count(EventKind::Unknown), 0);
        rig = restarted(&rig);
    }
}
