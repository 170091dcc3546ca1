//! A hub that was frozen, or cut off, tells what it would have told.

use proptest::prelude::*;

use super::super::SourceMessage;
use super::rig::{A, B, Rig, vote};
use crate::model::event::State::{Down, Up};
use crate::model::event::{EventKind, State};

#[test]
fn a_frozen_hub_wakes_to_one_stall_and_no_alarm() {
    for frozen_ms in [150, 3_000, 60_000] {
        let mut rig = Rig::new();
        rig.hub_frozen = true;
        rig.run(frozen_ms);
        rig.thaw_hub();
        rig.run(1_000);
        let told = rig.told().into_iter().map(|event| event.kind());
        assert_eq!(told.collect::<Vec<_>>(), [EventKind::Stall]);
    }
}

#[test]
fn a_woken_hub_does_not_wait_long_for_a_monitor_that_died_meanwhile() {
    let mut rig = Rig::new();
    (rig.hub_frozen, rig.monitors[A].frozen) = (true, true);
    rig.run(1_000);
    rig.say(&[B], "n", Down);
    rig.run(1_000);
    rig.thaw_hub();
    rig.run(30);
    assert_eq!(rig.story("n"), ["down"]);
}

#[test]
fn an_outage_during_a_cut_is_told_once_when_the_links_resume() {
    let mut rig = Rig::new();
    let mut missed = [Vec::new(), Vec::new()];
    rig.cut(A);
    rig.cut(B);
    for state in [Down, Up] {
        rig.run(2_000);
        for monitor in [A, B] {
            missed[monitor].push(rig.change(monitor, vote("n", state)));
        }
    }
    for (monitor, changes) in missed.into_iter().enumerate() {
        rig.run(200);
        rig.monitors[monitor].frozen = false;
        rig.send(monitor, SourceMessage::Changes(changes));
    }
    rig.run(100);
    let story = ["unknown", "suspect", "down", "suspect", "up"];
    assert_eq!(rig.story("n"), story);
}

#[test]
fn a_backlog_is_not_told_again_if_another_monitor_was_watching() {
    let mut rig = Rig::new();
    rig.cut(A);
    let mut missed = Vec::new();
    for state in [Down, Up] {
        rig.run(1_000);
        rig.say(&[B], "n", state);
        missed.push(rig.change(A, vote("n", state)));
    }
    rig.monitors[A].frozen = false;
    rig.send(A, SourceMessage::Changes(missed));
    rig.run(3_000);
    assert_eq!(rig.story("n"), ["down", "up"]);
}

#[test]
fn a_woken_monitor_neither_takes_over_during_a_hiccup_nor_hides_a_new_crash() {
    let mut rig = Rig::new();
    rig.monitors[A].frozen = true;
    rig.run(1_000);
    rig.monitors[B].frozen = true;
    rig.run(40);
    rig.monitors[A].frozen = false;
    for state in [Down, Up] {
        rig.say(&[A], "n", state);
        rig.run(20);
    }
    rig.monitors[B].frozen = false;
    rig.run(10);
    assert!(rig.story("n").is_empty());
    rig.say(&[B], "n", Down);
    assert_eq!(rig.story("n"), ["down"]);
}

#[test]
fn a_down_that_both_saw_is_told_though_one_links_backlog_comes_late() {
    for hub_frozen in [true, false] {
        let mut rig = Rig::new();
        (rig.hub_frozen, rig.monitors[B].queued) = (hub_frozen, true);
        rig.say(&[A, B], "n", Down);
        rig.run(if hub_frozen { 1_500 } else { 3 });
        rig.say(&[A, B], "n", Up);
        rig.thaw_hub();
        rig.run(15);
        rig.read_backlog(B);
        rig.run(50);
        assert_eq!(rig.story("n"), ["suspect", "down", "suspect", "up"]);
    }
}

#[test]
fn that_down_is_told_too_if_the_backlog_is_so_late_that_its_monitor_abstains() {
    for late_ms in [30, 100, 1_000] {
        let mut rig = Rig::new();
        (rig.hub_frozen, rig.monitors[B].queued) = (true, true);
        rig.say(&[A, B], "n", Down);
        rig.run(1_500);
        rig.say(&[A, B], "n", Up);
        rig.thaw_hub();
        rig.run(late_ms);
        rig.read_backlog(B);
        rig.run(3_000);
        let story = rig.story("n").join(" ").replace(" suspect up", "");
        assert_eq!(story, "down up", "{late_ms}");
    }
}

/// The pauses come before the script, after it, and between the reading of the two backlogs.
fn story_of(script: &[(usize, State, u64)], pauses: [u64; 3], frozen: bool) -> Vec<&'static str> {
    let mut rig = Rig::new();
    rig.hub_frozen = frozen;
    rig.run(pauses[0]);
    for &(monitor, state, pause_ms) in script {
        rig.run(pause_ms);
        rig.say(&[monitor], "n", state);
    }
    rig.run(pauses[1]);
    rig.monitors[B].queued = frozen;
    rig.thaw_hub();
    rig.run(pauses[2]);
    rig.read_backlog(B);
    rig.run(50);
    rig.story("n")
}

proptest! {
    #![proptest_config(crate::seeded(256))]

    #[test]
    fn a_frozen_hub_tells_the_same_story_as_one_that_ran(
        script in prop::collection::vec((0..2usize, prop::sample::select(vec![Up, Down]), prop_oneof![2..12u64, 2..200u64]), 1..20),
        pauses in [0..50u64, 0..50u64, 0..15u64],
    ) {
        prop_assert_eq!(story_of(&script, pauses, true), story_of(&script, pauses, false));
    }
}
