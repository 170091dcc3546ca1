//! The policy and an outbox together, on virtual time.

use proptest::prelude::*;
use qualm_common::model::cause::Cause;
use qualm_common::model::event::{State, WallTime};
use qualm_common::model::view::{GroupStatus, NodeStatus, Status};
use qualm_common::time::{Moment, Span};

use super::notification::{AlertStatus, Notifications};
use super::outbox::{CAPACITY, Outbox};
use super::policy::{Now, Policy};
use super::receiver::body;
use crate::config::AlertConfig;

const LOOK: Span = Span::from_millis(500);

struct World {
    config: AlertConfig,
    status: Status,
    now: Moment,
    policy: Policy,
    outbox: Outbox,
    receiver_works: bool,
    attempts: usize,
    lost: usize,
    batches: Vec<Notifications>,
}

impl World {
    fn new(nodes: usize) -> Self {
        let node = |i| NodeStatus {
            state: State::Up,
            ..NodeStatus::unseen(format!("n{i:04}").parse().unwrap())
        };
        Self {
            config: AlertConfig::default(),
            status: Status {
                nodes: (0..nodes).map(node).collect(),
                ..Status::default()
            },
            now: Moment::ZERO,
            policy: Policy::new("hub-a".to_owned()),
            outbox: Outbox::default(),
            receiver_works: true,
            attempts: 0,
            lost: 0,
            batches: Vec::new(),
        }
    }

    fn set(&mut self, index: usize, state: State) -> &mut Self {
        let node = &mut self.status.nodes[index];
        (node.state, node.state_ms, node.trouble) = (state, 0.0, state.is_trouble());
        self
    }

    fn clock(&self) -> Now {
        let time = WallTime(1_767_323_045_000).carried(Moment::ZERO, self.now);
        Now { at: self.now, time }
    }

    fn step(&mut self, step: Span) {
        self.now += step;
        for node in &mut self.status.nodes {
            node.state_ms += step.as_millis_f64();
        }
        let (clock, config) = (self.clock(), &self.config);
        let notifications = self.policy.look(clock, Ok(&self.status), config);
        self.lost += self.outbox.push(self.now, &notifications, config);
        while let Some(batch) = self.outbox.next_batch(self.now, config) {
            self.attempts += 1;
            if self.receiver_works {
                self.outbox.delivered();
                self.batches.push(batch);
            } else {
                self.lost += self.outbox.failed(self.now, config);
            }
        }
    }

    fn pass(&mut self, seconds: u64) -> &mut Self {
        (0..seconds * 2).for_each(|_| self.step(LOOK));
        self
    }

    /// `+` for each alert that fired and `-` for each that resolved, with its event.
    fn heard(&self) -> String {
        let notifications = self.batches.iter().flatten();
        let words = notifications.map(|notification| match notification.status {
            AlertStatus::Firing => format!("+{}", notification.event),
            AlertStatus::Resolved => format!("-{}", notification.event),
        });
        words.collect::<Vec<_>>().join(" ")
    }
}

#[test]
fn a_blip_pages_nobody_and_an_outage_pages_once() {
    let mut world = World::new(1);
    world.set(0, State::Down).pass(4).set(0, State::Up).pass(9);
    assert_eq!(world.heard(), "");
    assert_eq!(world.set(0, State::Down).pass(6).heard(), "+down");
    assert_eq!(world.pass(3_600).heard(), "+down");
    assert_eq!(world.set(0, State::Up).pass(2).heard(), "+down -down");
    assert_eq!(world.policy.reminders().len(), 1);
    assert!(world.pass(300).policy.reminders().is_empty());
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
            world.step(LOOK);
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
    world.status.groups.push(GroupStatus {
        name: "db".parse().unwrap(),
        trusted: Some(false),
        levels: vec![1.0],
        thresholds: vec![2.0],
        margin: 0,
        critical: Vec::new(),
        trusted_sets: None,
        detector: None,
        subsets: Vec::new(),
        qos: Default::default(),
        warnings: Vec::new(),
    });
    assert_eq!(
        world.set(0, State::Down).pass(7).heard(),
        "+down +untrusted"
    );
    world.status.groups[0].trusted = None;
    world.status.monitor.blind = true;
    world.set(0, State::Unknown).pass(60);
    assert_eq!(world.heard(), "+down +untrusted +blind");
}

#[test]
fn an_observer_that_gives_no_status_is_blind() {
    let mut world = World::new(1);
    world.set(0, State::Down).pass(7);
    for _ in 0..12 {
        world.now += LOOK;
        let stuck = Err("stuck".to_owned());
        world.policy.look(world.clock(), stuck, &world.config);
    }
    let firing: Vec<_> = world.policy.firing().iter().map(|n| n.name).collect();
    assert_eq!(firing, ["QualmBlind", "QualmNodeDown"]);
}

#[test]
fn retries_are_bounded_and_what_they_lose_is_counted() {
    let mut world = World::new(2);
    world.receiver_works = false;
    world
        .set(0, State::Down)
        .pass(60)
        .set(1, State::Down)
        .pass(9);
    assert_eq!((world.attempts, world.lost), (8, 1));
    world.receiver_works = true;
    assert_eq!(world.pass(600).heard(), "+down");
}

#[test]
fn the_queue_is_bounded_and_reminders_do_not_pile_up() {
    let mut world = World::new(1);
    let firing = world.set(0, State::Down).pass(7).policy.firing();
    (0..9).for_each(|_| world.outbox.remind(world.now, &firing));
    let flood = vec![firing[0].clone(); CAPACITY];
    assert_eq!(world.outbox.push(world.now, &flood, &world.config), 1);
}

#[test]
fn two_hubs_that_disagree_on_details_raise_the_same_alert() {
    let (mut a, mut b) = (World::new(1), World::new(1));
    b.policy = Policy::new("hub-b".to_owned());
    b.pass(3).status.nodes[0].cause = Some(Cause::PathLoss);
    let [a, b] = [&mut a, &mut b].map(|hub| hub.set(0, State::Down).pass(7).policy.firing());
    assert_eq!((&a[0].id, &a[0].labels), (&b[0].id, &b[0].labels));
}

#[test]
fn the_body_is_frozen() {
    let mut world = World::new(1);
    world.config = toml::from_str("labels = {cluster = 'prod'}\nnode_labels = ['rack']").unwrap();
    world.status.nodes[0].labels = serde_json::from_str(r#"{"rack": "r7", "x": "y"}"#).unwrap();
    world.set(0, State::Down).status.nodes[0].cause = Some(Cause::Silent);
    world.pass(7).set(0, State::Up).status.nodes[0].cause = Some(Cause::HostStall);
    let sent = body(&world.pass(2).batches.concat(), "hub-a");
    let frozen: serde_json::Value = serde_json::from_str(include_str!("body-v1.json")).unwrap();
    assert_eq!(sent, frozen, "{sent:#}");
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
        prop_assert_eq!(open.len(), usize::from(world.status.nodes[0].trouble));
    }
}
