//! Operators' commands and reloads.

use super::rig::{Rig, name, span, with_detectors};
use crate::model::event::EventKind;
use crate::model::fault::{Fault, FaultKind};
use crate::model::input::{Command, Input, Request};
use crate::model::settings::Settings;

#[test]
fn a_threshold_stops_at_its_cap_and_can_be_reset() {
    let mut rig = Rig::with(with_detectors(&["nfd:threshold=225ms,max=900ms"]));
    let a = rig.start("a");
    for _ in 0..4 {
        rig.run("2s");
        rig.freeze(a, "2s");
    }
    assert_eq!(
        (rig.node("a").threshold_ms, rig.node("a").unfit),
        (Some(900.0), true)
    );
    assert_eq!(rig.count(EventKind::Threshold), 2);
    rig.command(Command::Reset { node: name("a") });
    assert_eq!(
        (rig.node("a").threshold_ms, rig.node("a").unfit),
        (Some(225.0), false)
    );
    assert_eq!(rig.events.last().unwrap().origin.as_deref(), Some("a test"));
}

#[test]
fn the_threshold_shown_is_that_of_the_nfd_that_grows() {
    let mut rig = Rig::with(with_detectors(&["nfd", "nfd:growth=1"]));
    let a = rig.start("a");
    rig.run("2s");
    rig.freeze(a, "300ms");
    rig.run("1s");
    assert_eq!(rig.node("a").threshold_ms, Some(450.0));
}

#[test]
fn the_beat_rate_can_follow_the_threshold() {
    let mut rig = Rig::with(Settings {
        follow_threshold: true,
        ..with_detectors(&["nfd"])
    });
    let a = rig.start("a");
    rig.run("2s");
    rig.freeze(a, "300ms");
    assert_eq!(rig.requests.last(), Some(&Request::Pace(2)));
    rig.agents[a].interval = span("200ms");
    rig.run("5s");
    let node = rig.node("a");
    assert_eq!((node.interval_ms, node.threshold_ms), (200.0, Some(450.0)));
}

#[test]
fn a_command_that_cannot_be_obeyed_says_why_and_does_nothing() {
    let mut rig = Rig::with(Settings {
        expected: vec![name("db-2")],
        ..with_detectors(&["nfd"])
    });
    rig.start("db-1");
    rig.run("1s");
    let crash = |node, length| Command::Inject {
        node: name(node),
        fault: Fault {
            kind: FaultKind::Crash,
            length: span(length),
        },
    };
    for (command, why) in [
        (crash("bd-1", "1s"), "the nearest is db-1"),
        (crash("db-1", "1h"), "limit of 10m"),
        (crash("db-2", "1s"), "no agent"),
        (Command::Forget { node: name("db-2") }, "expected"),
    ] {
        assert!(
            rig.engine.check(&command).unwrap_err().contains(why),
            "{why}"
        );
        rig.command(command);
    }
    assert_eq!((rig.story().as_str(), rig.requests.len()), ("up", 0));
}

#[test]
fn maintenance_changes_no_state_and_runs_out() {
    let mut rig = Rig::new();
    let a = rig.start("a");
    rig.run("1s");
    rig.command(Command::Maintain {
        node: name("a"),
        length: span("10s"),
    });
    rig.time_to_down(a, "a");
    assert!(rig.node("a").maintenance_ms.is_some());
    rig.run("10s");
    assert_eq!(rig.node("a").maintenance_ms, None);
}

#[test]
fn a_reload_swaps_detectors_without_an_alarm_and_keeps_thresholds() {
    let mut rig = Rig::with(with_detectors(&["timeout", "nfd"]));
    let a = rig.start("a");
    rig.run("2s");
    rig.freeze(a, "300ms");
    rig.apply(Input::Reload(Box::new(with_detectors(&[
        "chen",
        "lafd:min=1x",
        "phi:min=2x",
        "nfd",
    ]))));
    rig.run("5s");
    assert_eq!(rig.story(), "up suspect up reloaded");
    assert_eq!(
        (rig.node("a").detectors.len(), rig.node("a").threshold_ms),
        (4, Some(450.0))
    );
    assert!(rig.node("a").rtt_ms.is_some());
}
