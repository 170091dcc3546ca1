//! Restarts, clones, goodbyes and the roster.

use super::rig::{Rig, defaults, name, span};
use crate::model::event::{EventKind, State};
use crate::model::id::PeerId;
use crate::model::input::{Input, Request};
use crate::model::settings::Settings;
use crate::model::view::Depth;

#[test]
fn a_restart_is_one_node_one_event_and_no_mistake() {
    for (away, story) in [
        ("20ms", "up restarted"),
        ("2s", "up suspect down restarted up"),
    ] {
        let mut rig = Rig::new();
        let old = rig.start("a");
        rig.run("10s");
        rig.agents[old].runs = false;
        rig.run(away);
        let new = rig.start("a");
        rig.run("10s");
        assert_eq!((rig.story().as_str(), rig.all_mistakes("a")), (story, 0));
        assert_eq!(rig.node("a").addresses, [Rig::address(new)]);
        assert_eq!(rig.engine.status(Depth::Brief).nodes.len(), 1);
    }
}

#[test]
fn a_new_incarnation_is_not_voted_down_for_the_silence_of_the_old() {
    let mut rig = Rig::new();
    let old = rig.start("a");
    rig.run("1s");
    rig.time_to_down(old, "a");
    let new = rig.start("a");
    let vote = |rig: &Rig| {
        let vote = rig.engine.votes().remove(0);
        (vote.state, vote.incarnation.unwrap().0 as usize)
    };
    assert_eq!(vote(&rig), (Some(State::Down), old));
    rig.run("1ms");
    assert_eq!(vote(&rig), (Some(State::Up), new));
}

#[test]
fn a_delayed_beat_of_the_old_incarnation_is_ignored() {
    let mut rig = Rig::new();
    let old = rig.start("a");
    rig.run("5s");
    let straggler = rig.next_beat(old);
    rig.agents[old].runs = false;
    let new = rig.start("a");
    rig.run("1s");
    rig.time_to_down(new, "a");
    rig.apply(straggler);
    rig.run("5s");
    assert_eq!(rig.story(), "up restarted suspect down");
}

#[test]
fn clones_conflict_without_flapping_until_either_goes() {
    for (leaver, says_goodbye) in [(0, false), (1, false), (0, true), (1, true)] {
        let mut rig = Rig::new();
        rig.start("a");
        rig.run("5030ms");
        rig.start("a");
        rig.run("60s");
        assert_eq!(rig.story(), "up conflict");
        assert_eq!(rig.node("a").addresses.len(), 2);
        rig.agents[leaver].runs = false;
        if says_goodbye {
            rig.apply(Input::Goodbye {
                peer: PeerId(leaver as u32),
            });
        }
        rig.run("10s");
        assert_eq!(rig.story(), "up conflict up", "{leaver} {says_goodbye}");
        assert_eq!(rig.node("a").addresses, [Rig::address(1 - leaver)]);
    }
}

#[test]
fn a_goodbye_is_trouble_only_if_the_node_is_expected_and_stays_away() {
    let mut rig = Rig::with(Settings {
        expected: vec![name("needed")],
        ..defaults()
    });
    let agents = [rig.start("needed"), rig.start("spare")];
    rig.run("5s");
    for agent in agents {
        let overtaken = rig.next_beat(agent);
        rig.agents[agent].runs = false;
        (0..3).for_each(|_| {
            rig.apply(Input::Goodbye {
                peer: PeerId(agent as u32),
            })
        });
        rig.apply(overtaken);
    }
    rig.run("30s");
    assert!(!rig.engine.status(Depth::Brief).has_trouble());
    rig.run("31s");
    assert_eq!(rig.story(), "up up left left");
    assert_eq!(
        (rig.node("needed").trouble, rig.node("spare").trouble),
        (true, false)
    );
}

#[test]
fn a_restarted_monitor_still_lists_a_dead_node_and_keeps_its_threshold() {
    let mut before = Rig::new();
    before.start("alive");
    let dead = before.start("dead");
    before.run("5s");
    before.freeze(dead, "300ms");
    before.time_to_down(dead, "dead");
    let mut roster = before.engine.roster();
    roster.sessions.clear();

    let mut after = Rig::new();
    after.apply(Input::Restore(Box::new(roster)));
    assert_eq!(after.state("dead"), State::Down);
    after.run("1s");
    after.start("alive");
    after.run("3s");
    assert_eq!(after.story(), "down up");
    assert_eq!(after.node("dead").threshold_ms, Some(450.0));
}

#[test]
fn a_silent_node_leaves_the_roster_after_the_set_time() {
    let mut rig = Rig::with(Settings {
        forget_after: span("1m"),
        ..defaults()
    });
    let a = rig.start("a");
    rig.run("1s");
    rig.time_to_down(a, "a");
    rig.run("1m");
    assert_eq!(rig.story(), "up suspect down forgotten");
    assert!(rig.engine.status(Depth::Brief).nodes.is_empty());
    assert_eq!(rig.requests.last(), Some(&Request::Close));
}

#[test]
fn names_past_the_limit_are_refused_visibly() {
    let mut rig = Rig::with(Settings {
        max_nodes: 3,
        ..defaults()
    });
    for index in 0..50 {
        rig.start(&format!("n{index}"));
    }
    rig.run("1s");
    let status = rig.engine.status(Depth::Brief);
    assert_eq!((status.nodes.len(), status.monitor.rejected), (3, 47));
    assert!(status.monitor.warnings[0].contains("limit of 3 nodes"));
}

fn send_unproven(rig: &mut Rig, node: &str) {
    for _ in 0..5 {
        rig.apply(Input::Unproven {
            name: name(node),
            address: Rig::address(9),
        });
        rig.run("1s");
    }
}

#[test]
fn an_agent_that_never_completes_the_challenge_is_unknown_with_a_hint() {
    let mut rig = Rig::new();
    send_unproven(&mut rig, "a");
    assert_eq!(rig.state("a"), State::Unknown);
    assert!(rig.node("a").hint.unwrap().contains("one-way"));
}

#[test]
fn unproven_beats_do_not_raise_the_dead() {
    let mut rig = Rig::new();
    let a = rig.start("a");
    rig.run("1s");
    rig.time_to_down(a, "a");
    send_unproven(&mut rig, "a");
    assert_eq!((rig.state("a"), rig.count(EventKind::Up)), (State::Down, 1));
}

#[test]
fn duplicates_and_overtaken_beats_are_counted_and_not_learnt() {
    let mut rig = Rig::new();
    let a = rig.start("a");
    rig.run("5s");
    let overtaken = rig.next_beat(a);
    rig.run("100ms");
    let twice = rig.next_beat(a);
    for input in [twice.clone(), twice, overtaken] {
        rig.apply(input);
    }
    let node = rig.node("a");
    assert_eq!(
        (node.beats, node.lost, node.duplicates, node.reordered),
        (51, 0, 1, 1)
    );
    assert_eq!(
        rig.engine
            .detail(&name("a"), span("1m"))
            .unwrap()
            .gaps
            .count(),
        50
    );
}
