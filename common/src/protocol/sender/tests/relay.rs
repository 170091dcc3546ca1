//! Relayed data, and the beats that it saves.

use proptest::prelude::*;

use super::rig::*;
use crate::model::fault::FaultKind;
use crate::model::input::Input;
use crate::model::message::{Carrier, Laziness};
use crate::protocol::sender::Note;
use crate::protocol::wire::{Kind, MAX_BODY, MAX_PAYLOAD, PIECE_BYTES};
use crate::time::Span;

/// Numbered messages, one every `apart`.
fn traffic(rig: &mut Rig, count: u32, apart: &str) -> Vec<Vec<u8>> {
    let send = |_| {
        let message = format!("t:{}|c", rig.now.as_micros()).into_bytes();
        rig.relay(&message);
        rig.run(apart);
        message
    };
    (0..count).map(send).collect()
}

fn carrier(rig: &Rig) -> usize {
    rig.monitors
        .iter()
        .position(|m| !m.forwarded.is_empty())
        .unwrap()
}

fn carried_by(monitor: &Outbox, carrier: Carrier) -> usize {
    monitor
        .beats()
        .iter()
        .filter(|(_, beat)| beat.carrier == carrier)
        .count()
}

fn laziness(monitor: &Outbox) -> Laziness {
    let totals = monitor
        .inputs
        .iter()
        .rev()
        .find_map(|(_, input)| match input {
            Input::Report { report, .. } => report.lazy,
            _ => None,
        });
    totals.unwrap()
}

#[test]
fn pure_beats_stop_toward_the_carrier_alone_and_resume_in_time() {
    let mut rig = Rig::running(2);
    rig.run("10ms");
    rig.clear();
    let messages = traffic(&mut rig, 6_000, "10ms");
    let (lazy, other) = (
        &rig.monitors[carrier(&rig)],
        &rig.monitors[1 - carrier(&rig)],
    );
    assert_eq!((&lazy.forwarded, other.forwarded.len()), (&messages, 0));
    assert_eq!(carried_by(lazy, Carrier::Message), lazy.beats().len());
    assert!(lazy.beats().len() >= 6_000);
    assert_eq!(carried_by(other, Carrier::Scheduled), 600);
    // As of the last report, which left just before the last message.
    let totals = laziness(lazy);
    assert_eq!((totals.pure_beats, totals.beats_saved), (11, 600));
    assert_eq!(
        (totals.stamp_bytes, totals.samples_gained),
        (4 * 5_999, 5_459)
    );
    assert_eq!(laziness(other).beats_saved, 0);

    rig.run("3s");
    let lazy = &rig.monitors[carrier(&rig)];
    assert_eq!(lazy.unbroken(), INTERVAL);
    assert_eq!(carried_by(lazy, Carrier::Filler), 10);
    assert_eq!(lazy.beats().last().unwrap().1.carrier, Carrier::Scheduled);
}

#[test]
fn bytes_spent_is_all_that_left_but_the_payloads() {
    let mut rig = Rig::running(1);
    let payloads: usize = traffic(&mut rig, 250, "2ms").iter().map(Vec::len).sum();
    rig.run("600ms");
    let sent = rig.tap.iter().filter(|packet| packet.to == address(0));
    let mut sent: Vec<_> = sent.collect();
    sent.truncate(sent.iter().rposition(|p| p.kind() == Kind::Report).unwrap());
    let bytes: usize = sent.iter().map(|packet| packet.bytes.len()).sum();
    assert_eq!(
        laziness(&rig.monitors[0]).bytes_spent,
        (bytes - payloads) as u64
    );
}

#[test]
fn large_messages_are_delivered_and_leave_the_beats_as_they_were() {
    let mut rig = Rig::running(1);
    let sizes = [1_025, MAX_BODY, MAX_BODY + 1, 2 * PIECE_BYTES, MAX_PAYLOAD];
    let payloads = sizes.map(|size| (0..size).map(|n| (n % 251) as u8).collect::<Vec<_>>());
    for payload in &payloads {
        rig.relay(payload);
        rig.run("70ms");
    }
    assert_eq!(rig.monitors[0].forwarded, payloads);
    assert_eq!(carried_by(&rig.monitors[0], Carrier::Message), 0);
    assert_eq!(rig.monitors[0].unbroken(), INTERVAL);
}

#[test]
fn traffic_moves_off_a_dead_monitor_and_nothing_arrives_twice() {
    let mut rig = Rig::running(2);
    let mut messages = traffic(&mut rig, 100, "10ms");
    let dead = carrier(&rig);
    rig.lose(move |packet| packet.to == address(dead));
    messages.extend(traffic(&mut rig, 500, "10ms"));
    rig.lose(|_| false);
    messages.extend(traffic(&mut rig, 100, "10ms"));
    let moved = &rig.monitors[1 - dead].forwarded;
    assert_eq!(rig.monitors[dead].forwarded, messages[..100]);
    assert!(
        messages.ends_with(moved) && moved.len() >= 570,
        "{}",
        moved.len()
    );
}

#[test]
fn a_monitor_that_forwards_is_preferred() {
    for idle in 0..2 {
        let mut rig = Rig::new(config("db-1"), 2);
        rig.gateways[idle].set_forwarding(false);
        // The first message comes before either session is open.
        let messages = traffic(&mut rig, 10, "10ms");
        assert_eq!(rig.monitors[1 - idle].forwarded, messages);
    }
}

#[test]
fn data_passes_every_fault_and_vouches_for_nothing_meanwhile() {
    use FaultKind::*;
    for kind in [Crash, Pause, Partition(None), Loss(1.0)] {
        let mut rig = Rig::running(1);
        let mut messages = traffic(&mut rig, 100, "10ms");
        rig.order(begin(kind, "3s"));
        rig.run("5ms");
        rig.clear();
        messages.extend(traffic(&mut rig, 290, "10ms"));
        assert!(rig.monitors[0].beats().is_empty(), "{kind}");
        messages.extend(traffic(&mut rig, 200, "1ms"));
        assert!(carried_by(&rig.monitors[0], Carrier::Message) > 0, "{kind}");
        assert_eq!(rig.monitors[0].forwarded, messages, "{kind}");
    }
}

#[test]
fn what_exceeds_the_backlog_or_the_rate_is_dropped_and_said() {
    let mut rig = Rig::new(config("db-1"), 1);
    (0..3_000).for_each(|_| rig.relay(b"early"));
    rig.run("1100ms");
    assert_eq!(rig.monitors[0].forwarded.len(), 2_048);
    (0..20_000).for_each(|_| rig.relay(b"flood"));
    rig.run("11s");
    assert_eq!(rig.monitors[0].forwarded.len(), 2_048 + 12_501);
    assert!(
        rig.agent
            .notes
            .ends_with(&[Note::Dropped(952), Note::Dropped(7_499)])
    );
    assert_eq!(rig.monitors[0].unbroken(), INTERVAL);
}

proptest! {
    #![proptest_config(crate::seeded(32))]

    #[test]
    fn on_a_bad_network_payloads_arrive_whole_and_at_most_once(
        sizes in prop::collection::vec(prop_oneof![1..100usize, 1..6_000usize], 1..40),
        fates in prop::collection::vec(prop::collection::vec(0..30u64, 0..3), 1..30),
    ) {
        let mut rig = Rig::running(1);
        let lossless = fates.iter().all(|copies| !copies.is_empty());
        let mut fates = fates.into_iter().cycle();
        rig.network = Box::new(move |_| fates.next().unwrap().into_iter().map(Span::from_millis).collect());
        let payload = |(n, size): (usize, usize)| (0..size).map(|i| (n + i / 7) as u8).collect();
        let mut unseen: Vec<Vec<u8>> = sizes.into_iter().enumerate().map(payload).collect();
        for payload in &unseen {
            rig.relay(payload);
            rig.run("3ms");
        }
        rig.run("100ms");
        for arrived in &rig.monitors[0].forwarded {
            let place = unseen.iter().position(|payload| payload == arrived);
            prop_assert!(place.is_some());
            unseen.remove(place.unwrap());
        }
        prop_assert!(unseen.is_empty() || !lossless);
        for (at, beat) in rig.monitors[0].beats() {
            prop_assert!(beat.sent <= at && at.since(beat.sent) <= Span::from_millis(30));
        }
    }
}
