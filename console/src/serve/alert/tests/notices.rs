//! Outages that a receiver or a hub was away for.

use qualm_common::merge::{EndedOutage, OutageSubject};
use qualm_common::model::diagnosis::Finding;

use super::*;
use crate::serve::alert::body::{body, environment, for_alertmanager};

const ALERTMANAGER: &str = "alertmanager = 'http://am.example'\n";

impl World {
    fn outage(&mut self, index: usize, seconds: u64) -> &mut Self {
        self.set(index, State::Down)
            .pass(seconds)
            .set(index, State::Up)
    }

    /// The hub learns that the node was down until a second ago.
    fn learns_of(&mut self, index: usize, seconds: u64) -> &mut Self {
        let now = self.clock();
        let outage = EndedOutage {
            subject: OutageSubject::Node(self.status.nodes[index].name.clone()),
            began: WallTime(now.time.0 - 1_000 * (seconds as i64 + 1)),
            ended: WallTime(now.time.0 - 1_000),
            unmuted: Span::from_secs(seconds),
            finding: Finding::default(),
            injected: false,
            has_recovered: true,
        };
        self.alerting.note_outages(now, &[outage]);
        self
    }

    /// The nodes in all the notices so far.
    fn noticed(&self) -> Vec<&str> {
        let missed = self
            .batches
            .iter()
            .flatten()
            .flat_map(|alert| &alert.missed);
        missed.filter_map(|outage| outage.node.as_deref()).collect()
    }
}

#[test]
fn a_receiver_that_was_away_gets_one_notice_of_what_it_missed() {
    for table in ["", ALERTMANAGER, "max_batch = 1", "retries = 0"] {
        let mut world = World::with(2, table);
        world.answering(Answer::Refuses).outage(0, 30).pass(400);
        world.outage(1, 10).pass(400).outage(0, 10).pass(3_600);
        assert_eq!(world.alerting.failure(0), Some("it is away"));
        assert_eq!(world.answering(Answer::Takes).pass(600).heard(), "+missed");
        assert_eq!(world.noticed(), ["n0000", "n0001", "n0000"]);
        assert_eq!(world.alerting.failure(0), None);
    }
}

#[test]
fn after_a_brief_refusal_only_alertmanager_needs_a_notice() {
    for (table, heard) in [("", "+down -down"), (ALERTMANAGER, "+missed")] {
        let mut world = World::with(1, table);
        world.answering(Answer::Refuses).outage(0, 7).pass(20);
        assert_eq!(world.answering(Answer::Takes).pass(30).heard(), heard);
    }
}

#[test]
fn alertmanager_gets_a_notice_and_a_resolution_for_a_page_that_may_have_arrived() {
    let mut world = World::with(1, ALERTMANAGER);
    world
        .answering(Answer::Refuses)
        .outage(0, 7)
        .pass(1)
        .restart();
    assert_eq!(
        world.answering(Answer::Takes).pass(30).heard(),
        "-down +missed"
    );
}

#[test]
fn a_notice_survives_restarts_and_is_sent_once() {
    const GOLDEN: &str = include_str!("alerts-v1-missed.json");
    let mut world = World::new(1);
    world.answering(Answer::Refuses).outage(0, 30).pass(210);
    assert_eq!(world.disk.as_deref().unwrap(), GOLDEN.trim_end());
    world
        .restart()
        .pass(60)
        .restart()
        .answering(Answer::Takes)
        .pass(1);
    assert_eq!(world.restart().pass(60).heard(), "+missed");
}

#[test]
fn a_notice_says_what_was_missed_and_leaves_nothing_open() {
    let mut world = World::with(1, "labels = {cluster = 'prod'}");
    world.answering(Answer::Refuses).outage(0, 30).pass(210);
    let batch = &world.answering(Answer::Takes).pass(30).batches[0];
    let sent = body(batch, "hub-a");
    let line = "2026-01-02T03:04:05.000Z for 30.5s: n0000 is down";
    assert_eq!(
        sent["summary"],
        "missed 1 outage, now over: n0000 is down (30.5s)"
    );
    assert_eq!(
        sent["text"],
        format!("Missed 1 outage, now over:\n`{line}`")
    );
    let [notice, end] = &sent["alerts"].as_array().unwrap()[..] else {
        panic!("{sent}");
    };
    assert!(notice["status"] == "firing" && end["status"] == "resolved");
    assert!(notice["id"] == end["id"] && notice["missed"][0]["node"] == "n0000");
    assert!(notice["labels"]["cluster"] == "prod" && notice["labels"]["severity"] == "critical");
    assert!(environment(batch).contains(&("QUALM_ALERT_STATUS".into(), "firing".into())));

    let sent = for_alertmanager(&batch[0], timing_at(batch[0].time));
    assert_eq!(sent["annotations"]["description"], line);
    assert_eq!(
        sent["endsAt"],
        batch[0].time.after(Span::from_secs(600)).to_string()
    );
}

#[test]
fn a_notice_that_is_too_large_is_split() {
    let mut world = World::new(1_500);
    for index in 0..1_500 {
        world.learns_of(index, 10);
    }
    world
        .answering(Answer::TakesUpTo(300, TooLarge::Yes))
        .pass(2);
    let all: Vec<_> = world
        .status
        .nodes
        .iter()
        .map(|node| node.name.as_str())
        .collect();
    assert_eq!((world.noticed(), world.batches.len()), (all, 6));
}

#[test]
fn a_notice_that_is_always_refused_delays_no_page() {
    let mut world = World::new(2);
    world
        .answering(Answer::RefusesNotices)
        .learns_of(0, 10)
        .pass(100);
    assert_eq!(world.set(1, State::Down).pass(7).heard(), "+down");
}

#[test]
fn a_hub_tells_what_it_was_away_for_unless_that_was_brief_or_paged() {
    let mut world = World::new(3);
    world
        .set(0, State::Down)
        .pass(7)
        .restart()
        .set(0, State::Up)
        .pass(2);
    world
        .learns_of(0, 10)
        .learns_of(1, 4)
        .learns_of(2, 10)
        .pass(2);
    assert_eq!(world.heard(), "+down -down +missed");
    assert_eq!(world.noticed(), ["n0002"]);
}

#[test]
fn a_standby_tells_what_it_was_away_for_only_if_its_primary_is_gone() {
    for (is_healthy, heard) in [(true, ""), (false, "+missed")] {
        let mut world = World::with(1, "standby_for = 'http://hub.example'");
        world.primary(is_healthy).learns_of(0, 10).pass(5);
        assert_eq!(world.primary(false).pass(60).heard(), heard);
    }
}
