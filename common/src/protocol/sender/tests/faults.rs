//! Each kind of fault, from the order to its end.

use super::rig::*;
use crate::model::fault::{FaultKind, MAX_FAULT_LENGTH, Notice, Order, OrderId};
use crate::model::id::MonitorId;
use crate::model::input::{Input, Rejection, Request};
use crate::protocol::wire::Kind;
use crate::time::{Moment, Span};

/// Two monitors that have been told nothing since the agent obeyed, at 1.011 s.
fn suffering(kind: FaultKind, length: &str) -> Rig {
    let mut rig = Rig::running(2);
    rig.run("10ms");
    rig.clear();
    rig.order(begin(kind, length));
    rig.run("2ms");
    rig
}

fn notices(monitor: &Outbox) -> Vec<Notice> {
    let notices = monitor.inputs.iter().filter_map(|(_, input)| match input {
        Input::Notice { notice, .. } => Some(Notice::clone(notice)),
        _ => None,
    });
    notices.collect()
}

/// How long a probe takes to be answered, if within a second.
fn round_trip(rig: &mut Rig) -> Option<Span> {
    let asked = rig.now;
    rig.request(Request::Probe { confirming: false });
    rig.run("1s");
    let answers = |i: &Input| matches!(i, Input::Answer { probe, .. } if probe.sent == asked);
    let answer = rig.monitors[0]
        .inputs
        .iter()
        .find(|(_, input)| answers(input));
    answer.map(|(at, _)| at.since(asked))
}

#[test]
fn a_crash_is_silent_and_ends_in_a_new_incarnation() {
    let mut rig = suffering(FaultKind::Crash, "5s");
    let before = rig.sender.profile().incarnation;
    assert_eq!(round_trip(&mut rig), None);
    rig.run("3990ms");
    assert!(rig.monitors.iter().all(|m| m.beats().is_empty()));
    rig.run("500ms");
    for monitor in &rig.monitors {
        assert_ne!(monitor.hellos()[0].1.incarnation, before);
        let first = monitor.beats()[0].1;
        assert_eq!(
            (first.counter, first.slot, first.sent),
            (1, 0, Moment::ZERO + DELAY * 4)
        );
    }
}

#[test]
fn a_pause_ends_in_one_late_beat_of_the_same_incarnation() {
    let mut rig = suffering(FaultKind::Pause, "5s");
    assert_eq!(round_trip(&mut rig), None);
    rig.run("4050ms");
    let [(_, beat)] = rig.monitors[0].beats()[..] else {
        panic!("not one beat");
    };
    assert_eq!(
        (beat.counter, beat.slot, beat.lateness),
        (12, 60, span("4911ms"))
    );
    assert!(rig.monitors[0].hellos().is_empty());
}

#[test]
fn a_partition_drops_toward_one_monitor_or_all_while_the_counter_runs_on() {
    for (toward, other_beats) in [(Some(MonitorId(1)), 60), (None, 10)] {
        let mut rig = suffering(FaultKind::Partition(toward), "5s");
        assert_eq!(round_trip(&mut rig), None);
        rig.run("5s");
        let beats = rig.monitors[0].beats();
        assert_eq!((beats.len(), beats[0].1.counter), (10, 62));
        assert_eq!(rig.monitors[1].beats().len(), other_beats);
        assert_eq!(
            rig.sent(Kind::Knock).len(),
            2,
            "it does not take its own fault for a dead monitor"
        );
    }
}

#[test]
fn delay_jitter_and_loss_act_after_stamping() {
    let transits = |kind| {
        let mut rig = suffering(kind, "100s");
        rig.run("100s");
        let beats = rig.monitors[0].beats();
        assert!(beats.iter().all(|(_, beat)| beat.lateness.is_zero()));
        let transits = beats.iter().map(|(at, beat)| at.since(beat.sent) - DELAY);
        transits.collect::<Vec<_>>()
    };
    let held = span("300ms");
    assert_eq!(transits(FaultKind::Delay(held)), [held; 997]);
    let jittered = transits(FaultKind::Jitter(held));
    let early = jittered
        .iter()
        .filter(|&&transit| transit < held / 2)
        .count();
    assert!((450..550).contains(&early) && jittered.iter().all(|&transit| transit <= held));
    assert!((650..750).contains(&transits(FaultKind::Loss(0.3)).len()));
    let mut rig = suffering(FaultKind::Delay(held), "5s");
    assert_eq!(round_trip(&mut rig), Some(held + DELAY * 2));
}

#[test]
fn a_held_beat_is_accepted_however_much_data_overtook_it() {
    let mut rig = suffering(FaultKind::Delay(span("2s")), "1s");
    rig.run("1s");
    (0..3_000).for_each(|_| rig.relay(b"x"));
    rig.run("3s");
    let late =
        |&(at, beat): &(Moment, crate::model::message::Beat)| at.since(beat.sent) > span("2s");
    assert_eq!(rig.monitors[0].beats().into_iter().filter(late).count(), 10);
    assert_eq!(rig.monitors[0].rejected(Rejection::Replayed), 0);
}

#[test]
fn every_monitor_is_told_several_times_and_recover_always_passes() {
    use FaultKind::*;
    for kind in [Crash, Pause, Partition(None), Loss(1.0), Delay(span("1m"))] {
        let mut rig = suffering(kind, "1h");
        rig.run("15m");
        for monitor in &rig.monitors {
            let ages: Vec<_> = notices(monitor)
                .iter()
                .map(|n| n.age.as_micros() / 1_000)
                .collect();
            assert_eq!(ages[..7], [0, 20, 80, 250, 700, 1_000, 2_000], "{kind}");
            assert_eq!(ages.len(), 5 + 15 * 60, "{kind}");
        }
        rig.clear();
        rig.order(Order::Recover);
        rig.run("110ms");
        for monitor in &rig.monitors {
            assert_eq!(notices(monitor)[0].order, Order::Recover);
            assert!(
                monitor
                    .beats()
                    .iter()
                    .any(|(_, b)| b.counter == 1 || b.slot > 9_000),
                "{kind}"
            );
        }
    }
}

#[test]
fn an_order_is_repeated_until_it_is_answered_and_obeyed_once() {
    let mut rig = Rig::running(1);
    let mut orders = 0;
    rig.lose(move |packet| {
        orders += u32::from(packet.kind() == Kind::Order);
        orders < 3 || (orders == 3 && packet.kind() == Kind::Notice)
    });
    rig.order(begin(FaultKind::Pause, "1s"));
    rig.run("5s");
    assert_eq!(
        (rig.sent(Kind::Order).len(), rig.sent(Kind::Notice).len()),
        (4, 5)
    );
}

#[test]
fn faults_are_declined_unless_allowed_and_cut_to_the_limit() {
    let mut config = config("db-1");
    config.allow_faults = false;
    let mut rig = Rig::new(config, 1);
    rig.run("1s");
    rig.order(begin(FaultKind::Crash, "30d"));
    rig.run("2s");
    let notice = &notices(&rig.monitors[0])[0];
    assert_eq!(
        (notice.obeyed, rig.monitors[0].unbroken()),
        (false, INTERVAL)
    );
    assert_eq!(
        notice.order,
        begin(FaultKind::Crash, &MAX_FAULT_LENGTH.to_string())
    );
}

#[test]
fn a_fault_expires_without_its_monitor_and_a_new_monitor_learns_of_it() {
    let mut rig = suffering(FaultKind::Loss(0.5), "10s");
    rig.run("2s");
    rig.gateways[0] = rig.gateway();
    rig.clear();
    rig.run("8s");
    assert!(notices(&rig.monitors[0])[0].age > span("2s"));
    rig.clear();
    rig.run("2s");
    assert_eq!(rig.monitors[0].unbroken(), INTERVAL);
}

#[test]
fn a_driver_s_own_crash_is_as_silent_as_a_real_one() {
    let mut rig = Rig::running(1);
    let crash = begin(FaultKind::Crash, "1m");
    rig.sender.obey(rig.now, OrderId(1), crash, &mut rig.agent);
    rig.run("1s");
    let sent = rig.tap.len();
    rig.gateways[0] = rig.gateway();
    rig.run("50s");
    assert_eq!(rig.tap.len(), sent);
}
