//! Sessions and beats, on a network that is merely unreliable.

use super::rig::*;
use crate::model::id::MonitorId;
use crate::model::input::{Input, Rejection, Request};
use crate::model::message::{Carrier, Report};
use crate::protocol::gateway::Gateway;
use crate::protocol::sender::Note;
use crate::protocol::wire::{Kind, MAX_BUCKETS};
use crate::time::{Moment, Span};

fn reports(monitor: &Outbox) -> Vec<&Report> {
    let reports = monitor.inputs.iter().filter_map(|(_, input)| match input {
        Input::Report { report, .. } => Some(&**report),
        _ => None,
    });
    reports.collect()
}

#[test]
fn the_first_beat_follows_two_round_trips_whatever_the_interval() {
    let mut slow = config("db-1");
    slow.interval = span("10s");
    slow.key = None;
    let mut rig = Rig::new(slow, 1);
    rig.gateways[0] = Gateway::new(MonitorId(1), Vec::new(), [9; 32]);
    rig.run("25s");
    let arrivals: Vec<_> = rig.monitors[0]
        .beats()
        .iter()
        .map(|b| b.0.as_micros() / 1_000)
        .collect();
    assert_eq!(arrivals, [5, 10_001, 20_001]);
    assert!(matches!(rig.monitors[0].inputs[0].1, Input::Hello { .. }));
}

#[test]
fn a_steady_agent_sends_one_datagram_a_beat_and_reports_each_second() {
    let mut rig = Rig::running(2);
    rig.clear();
    rig.tap.clear();
    rig.run("10s");
    for monitor in &rig.monitors {
        assert_eq!((monitor.unbroken(), monitor.beats().len()), (INTERVAL, 100));
        assert_eq!(reports(monitor).len(), 10);
        assert_eq!(reports(monitor)[1].latency, [(0, 10)]);
    }
    assert_eq!(
        rig.tap.iter().filter(|p| p.kind().is_from_agent()).count(),
        200
    );
    assert_eq!(rig.agent.notes.len(), 2);
}

#[test]
fn after_a_stall_one_beat_leaves_and_the_histogram_holds_the_swallowed_wakeups() {
    for (stall, wakeups) in [("5050ms", 50), ("1h", 36_000)] {
        let mut rig = Rig::running(1);
        rig.run("10ms");
        rig.clear();
        rig.now += span(stall);
        rig.run("20ms");
        let late = span(stall) - span("90ms");
        let [(_, beat)] = rig.monitors[0].beats()[..] else {
            panic!("a burst");
        };
        assert_eq!(
            (beat.lateness, beat.slot, beat.counter),
            (late, 10 + wakeups, 12)
        );
        let latency = &reports(&rig.monitors[0])[0].latency;
        assert_eq!(u64::from(latency.last().unwrap().0), late.as_micros());
        assert_eq!(latency.iter().map(|b| u64::from(b.1)).sum::<u64>(), wakeups);
        assert!(latency.len() <= MAX_BUCKETS);
    }
}

#[test]
fn a_monitor_that_starts_late_is_found_and_its_absence_logged_once() {
    let mut rig = Rig::new(config("db-1"), 1);
    rig.lose(|_| true);
    rig.run("60s");
    rig.lose(|_| false);
    rig.run("510ms");
    assert!(!rig.monitors[0].beats().is_empty());
    assert_eq!(
        rig.agent.notes,
        [Note::Silent(address(0)), Note::Joined(address(0))]
    );
}

#[test]
fn a_restarted_monitor_hears_the_agent_within_an_interval() {
    let mut rig = Rig::running(2);
    rig.run("10ms");
    rig.gateways[0] = rig.gateway();
    rig.clear();
    rig.run("100ms");
    assert_eq!(rig.monitors[0].beats().len(), 1);
    for monitor in &rig.monitors {
        assert_eq!(
            monitor.hellos().last().unwrap().1.monitors,
            [MonitorId(2), MonitorId(4)]
        );
    }
}

#[test]
fn the_handshake_survives_the_loss_of_any_one_step_and_a_slow_path() {
    for kind in [Kind::Knock, Kind::Challenge, Kind::Join, Kind::Ack] {
        let mut rig = Rig::new(config("db-1"), 1);
        let mut first = true;
        rig.lose(move |packet| packet.kind() == kind && std::mem::take(&mut first));
        rig.run("110ms");
        assert_eq!(
            (
                rig.monitors[0].hellos().len(),
                rig.monitors[0].beats().len()
            ),
            (1, 1)
        );
    }
    let mut rig = Rig::new(config("db-1"), 1);
    rig.network = Box::new(|_| vec![span("400ms")]);
    rig.run("20s");
    assert_eq!(rig.monitors[0].unbroken(), INTERVAL);
    assert_eq!(
        rig.monitors[0].count(|i| matches!(i, Input::Rejected { .. })),
        0
    );
    assert_eq!(rig.agent.notes, [Note::Joined(address(0))]);
}

#[test]
fn a_one_way_path_is_hinted_at_both_ends() {
    let mut rig = Rig::new(config("db-1"), 1);
    rig.lose(|packet| packet.from == address(0));
    rig.run("10s");
    let unproven = rig.monitors[0].count(|i| matches!(i, Input::Unproven { .. }));
    assert!((9..=11).contains(&unproven) && unproven == rig.monitors[0].inputs.len());
    assert_eq!(rig.agent.notes, [Note::Silent(address(0))]);
}

#[test]
fn beats_go_on_when_replies_stop_in_mid_session() {
    let mut rig = Rig::running(1);
    rig.lose(|packet| packet.from == address(0));
    rig.run("10s");
    rig.lose(|_| false);
    rig.run("2s");
    assert_eq!(rig.monitors[0].unbroken(), INTERVAL);
    let (joined, silent) = (Note::Joined(address(0)), Note::Silent(address(0)));
    assert_eq!(rig.agent.notes, [joined, silent, joined]);
}

#[test]
fn probes_follow_an_agent_whose_port_was_rebound() {
    let mut rig = Rig::running(1);
    rig.agent_address.set_port(6_000);
    rig.run("200ms");
    rig.request(Request::Probe { confirming: true });
    rig.run("2ms");
    let monitor = &rig.monitors[0];
    assert_eq!(monitor.hellos().last().unwrap().2, rig.agent_address);
    let answered = |i: &Input| matches!(i, Input::Answer { probe, .. } if probe.confirming);
    assert_eq!((monitor.count(answered), monitor.unbroken()), (1, INTERVAL));
}

#[test]
fn duplicates_are_counted_and_overtaken_beats_still_arrive() {
    let mut rig = Rig::running(1);
    rig.run("10ms");
    rig.clear();
    let mut delays = [vec![span("150ms")], vec![DELAY, DELAY * 2]].into_iter();
    rig.network = Box::new(move |_| delays.next().unwrap_or(vec![DELAY]));
    rig.run("300ms");
    let counters: Vec<_> = rig.monitors[0]
        .beats()
        .iter()
        .map(|b| b.1.counter)
        .collect();
    assert_eq!(counters, [13, 12, 14]);
    assert_eq!(
        rig.monitors[0].count(|i| matches!(i, Input::Duplicate { .. })),
        1
    );
    assert_eq!(rig.monitors[0].rejected(Rejection::Replayed), 0);
}

#[test]
fn the_goodbye_is_repeated_heard_once_and_ends_the_session() {
    let mut rig = Rig::running(1);
    rig.run("10ms");
    rig.clear();
    let mut first = true;
    rig.lose(move |_| std::mem::take(&mut first));
    rig.sender.goodbye(rig.now, &mut rig.agent);
    rig.run("10s");
    assert!(matches!(
        rig.monitors[0].inputs[..],
        [(_, Input::Goodbye { .. }), (_, Input::Closed { .. })]
    ));
    assert_eq!(
        (rig.sent(Kind::Goodbye).len(), rig.sender.next_wake()),
        (3, Moment::NEVER)
    );
}

#[test]
fn a_dead_agents_session_is_closed_but_a_monitors_sleep_closes_none() {
    let closed = |rig: &Rig| rig.monitors[0].count(|i| matches!(i, Input::Closed { .. }));
    let mut rig = Rig::running(1);
    rig.agent_runs = false;
    rig.now += span("1h");
    rig.run("9m");
    assert_eq!(closed(&rig), 0);
    rig.run("2m");
    assert_eq!(closed(&rig), 1);
}

/// Fails if a beat came later than the one before it had announced.
#[track_caller]
fn announced_intervals(monitor: &Outbox) -> Vec<Span> {
    let mut beats = monitor.beats();
    beats.retain(|(_, beat)| beat.carrier == Carrier::Scheduled);
    for pair in beats.windows(2) {
        assert_eq!(pair[1].0.since(pair[0].0), pair[0].1.interval);
        assert_eq!(pair[1].1.slot, pair[0].1.slot + 1);
    }
    let mut intervals: Vec<_> = beats.iter().map(|(_, beat)| beat.interval).collect();
    intervals.dedup();
    intervals
}

#[test]
fn each_monitor_gets_the_pace_that_it_asked_for_even_if_the_request_is_lost() {
    let mut rig = Rig::running(2);
    let mut first = true;
    rig.lose(move |packet| packet.kind() == Kind::Ack && std::mem::take(&mut first));
    rig.request(Request::Pace(4));
    rig.run("5s");
    rig.request(Request::Pace(1));
    rig.run("5s");
    assert_eq!(
        announced_intervals(&rig.monitors[0]),
        [INTERVAL, INTERVAL * 4, INTERVAL]
    );
    assert_eq!(announced_intervals(&rig.monitors[1]), [INTERVAL]);
    assert_eq!(
        reports(&rig.monitors[0]).len(),
        reports(&rig.monitors[1]).len()
    );
}

#[test]
fn a_new_interval_is_announced_before_it_applies() {
    let mut rig = Rig::running(1);
    for interval in ["1s", "10ms"] {
        rig.sender.set_interval(span(interval));
        rig.run("3s");
    }
    assert_eq!(
        announced_intervals(&rig.monitors[0]),
        ["100ms", "1s", "10ms"].map(span)
    );
}
