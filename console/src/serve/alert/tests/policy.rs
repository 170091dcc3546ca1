//! When an alert fires and resolves.

use proptest::prelude::*;
use qualm_common::model::cause::Cause;

use super::*;

#[test]
fn a_blip_pages_nobody_and_an_outage_pages_once() {
    let mut world = World::new(1);
    world.set(0, State::Down).pass(4).set(0, State::Up).pass(9);
    assert_eq!(world.heard(), "");
    assert_eq!(world.set(0, State::Down).pass(6).heard(), "+down");
    assert_eq!(world.pass(3_600).heard(), "+down");
    assert_eq!(world.set(0, State::Up).pass(2).heard(), "+down -down");
}

#[test]
fn suspect_and_left_page_nobody_unless_the_node_is_missed() {
    let mut world = World::new(2);
    world.set(0, State::Suspect).set(1, State::Left).pass(60);
    assert_eq!(world.heard(), "");
    world.status.nodes[1].trouble = true;
    assert_eq!(world.pass(7).heard(), "+left");
}

#[test]
fn coming_back_between_two_looks_restarts_the_hold_down() {
    let mut world = World::new(1);
    for _ in 0..5 {
        world.set(0, State::Down).status.nodes[0].state_ms = -100.0;
        world.pass(4);
    }
    assert_eq!(world.heard(), "");
}

#[test]
fn time_spent_frozen_does_not_run_out_a_hold_down() {
    let mut world = World::new(1);
    world.set(0, State::Down).pass(1);
    world.step(Span::from_secs(3_600));
    assert_eq!(world.set(0, State::Up).pass(9).heard(), "");
}

#[test]
fn an_hour_of_flapping_is_damped_to_two_pages() {
    let mut world = World::new(1);
    for _ in 0..360 {
        world.set(0, State::Down).pass(7).set(0, State::Up).pass(3);
    }
    assert_eq!(world.heard(), "+down -down +down");
    assert_eq!(world.pass(60).heard(), "+down -down +down -down");

    world.pass(300).batches.clear();
    world.set(0, State::Down).pass(7).set(0, State::Up).pass(2);
    assert_eq!(world.heard(), "+down -down");
}

#[test]
fn flapping_too_fast_for_the_hold_down_gives_one_warning() {
    let mut world = World::new(1);
    world.status.nodes[0].flapping = true;
    for _ in 0..100 {
        world.set(0, State::Down).pass(2).set(0, State::Up).pass(2);
    }
    assert_eq!(world.heard(), "+flapping");
}

#[test]
fn five_hundred_failures_within_a_second_are_one_batch() {
    let mut world = World::new(500);
    for index in 0..500 {
        world.set(index, State::Down);
        if index % 250 == 249 {
            world.step(BETWEEN_LOOKS);
        }
    }
    let sizes: Vec<_> = world.pass(5).batches.iter().map(Vec::len).collect();
    assert_eq!(sizes, [500]);
}

#[test]
fn maintenance_mutes_until_it_ends() {
    let mut world = World::new(1);
    world.set(0, State::Down).pass(7).status.nodes[0].maintenance_ms = Some(1e6);
    assert_eq!(world.pass(60).heard(), "+down -down");
    world.status.nodes[0].maintenance_ms = None;
    assert_eq!(world.pass(7).heard(), "+down -down +down");
}

#[test]
fn losing_sight_of_trouble_does_not_resolve_it() {
    let mut world = World::new(1);
    world.set_group(Some(false));
    assert_eq!(
        world.set(0, State::Down).pass(7).heard(),
        "+untrusted +down"
    );
    world.status.groups[0].trusted = None;
    world.status.monitor.blind = true;
    world.set(0, State::Unknown).pass(60);
    assert_eq!(world.heard(), "+untrusted +down +blind");
}

#[test]
fn an_observer_that_gives_no_status_is_blind() {
    let mut world = World::new(1);
    world.set(0, State::Down).pass(7);
    for _ in 0..14 {
        world.now += BETWEEN_LOOKS;
        let stuck = Err("stuck".to_owned());
        world.alerting.look(world.clock(), stuck);
        world.deliver();
    }
    assert_eq!(world.heard(), "+down +blind");
}

#[test]
fn two_hubs_that_disagree_on_details_raise_the_same_alert() {
    let (mut a, mut b) = (World::new(1), World::new(1));
    b.restart_as("hub-b");
    b.pass(3).status.nodes[0].cause = Some(Cause::PathLoss);
    let [a, b] = [&mut a, &mut b].map(|hub| hub.set(0, State::Down).pass(7).batches.concat());
    assert_eq!((&a[0].id, &a[0].labels), (&b[0].id, &b[0].labels));
}

proptest! {
    #![proptest_config(crate::seeded(64))]

    #[test]
    fn each_alert_alternates_and_ends_as_the_node_does(
        story in prop::collection::vec((prop::sample::select(&State::ALL[..]), 0_u64..90), 1..30),
    ) {
        let mut world = World::new(1);
        for &(state, seconds) in &story {
            world.set(0, state).pass(seconds);
        }
        let mut open = std::collections::BTreeSet::new();
        for notification in world.pass(70).batches.concat() {
            let is_news = match notification.status {
                AlertStatus::Firing => open.insert(notification.id.clone()),
                AlertStatus::Resolved => open.remove(&notification.id),
            };
            prop_assert!(is_news);
        }
        // A node that nobody has seen since keeps whatever alert it had.
        let node = &world.status.nodes[0];
        let keeps_its_alert = node.state == State::Unseen && open.len() == 1;
        prop_assert!(keeps_its_alert || open.len() == usize::from(node.trouble));
    }
}
