//! Silences of every length, and clocks that misbehave.

use super::rig::{Rig, defaults, name, span, with_detectors};
use crate::model::cause::Cause;
use crate::model::event::{EventKind, State, WallTime};
use crate::model::input::Input;
use crate::model::settings::Settings;

#[test]
fn a_healthy_node_stays_up_and_no_detector_errs() {
    let mut rig = Rig::new();
    rig.start("a");
    rig.run("5m");
    assert_eq!((rig.story().as_str(), rig.all_mistakes("a")), ("up", 0));
    assert_eq!(rig.node("a").beats, 3_000);
}

#[test]
fn events_carry_the_deadline_that_caused_them() {
    let mut rig = Rig::with(with_detectors(&["timeout:after=400ms"]));
    let a = rig.start("a");
    rig.run("1050ms");
    rig.agents[a].runs = false;
    rig.now += span("1h");
    rig.apply(Input::Drained);
    let told: Vec<_> = rig
        .events
        .iter()
        .map(|e| (e.kind().name(), e.t_ms))
        .collect();
    assert_eq!(told, [("up", 0.0), ("suspect", 1_250.0), ("down", 1_400.0)]);
}

#[test]
fn a_step_of_the_wall_clock_changes_only_the_time_shown() {
    let play = |step_ms: i64| {
        let mut rig = Rig::new();
        let a = rig.start("a");
        rig.run("5s");
        rig.apply(Input::Clock(WallTime(10_000_000 + step_ms)));
        rig.freeze(a, "2s");
        let times: Vec<_> = rig.events.iter().map(|e| (e.kind(), e.t_ms)).collect();
        (
            times,
            rig.engine.review().scores,
            rig.events.last().unwrap().time.0 - step_ms,
        )
    };
    assert_eq!(play(3_600_000), play(-3_600_000));
}

#[test]
fn a_frozen_agent_goes_down_and_comes_back_with_its_host_to_blame() {
    let mut rig = Rig::new();
    let a = rig.start("a");
    rig.run("10s");
    rig.freeze(a, "5s");
    rig.run("5s");
    assert_eq!(rig.story(), "up suspect down up");
    assert_eq!((rig.node("a").mistakes, rig.node("a").lost), (1, 0));
    let causes: Vec<_> = rig.incidents.iter().map(|i| (i.cause, i.down)).collect();
    assert_eq!(causes, [(Cause::HostStall, true)]);
}

#[test]
fn an_outage_blunts_no_detector() {
    let mut rig = Rig::new();
    let a = rig.start("a");
    rig.run("60s");
    let timeouts = |rig: &Rig| {
        rig.node("a")
            .detectors
            .into_iter()
            .map(|d| d.timeout_ms)
            .collect::<Vec<_>>()
    };
    let before = timeouts(&rig);
    let first = rig.time_to_down(a, "a");
    rig.freeze(a, "107.63s");
    rig.run_for(span("175s") - rig.now.since(Default::default()));
    for (after, before) in timeouts(&rig).into_iter().zip(before) {
        assert!((after - before).abs() < 1.0, "{before} became {after}");
    }
    assert_eq!(
        (rig.all_mistakes("a"), rig.time_to_down(a, "a")),
        (0, first)
    );
}

#[test]
fn a_node_that_dies_young_goes_down_unless_it_never_beat() {
    for (lived, state) in [
        ("0ms", State::Unseen),
        ("50ms", State::Down),
        ("150ms", State::Down),
    ] {
        let mut rig = Rig::with(Settings {
            expected: vec![name("a")],
            ..defaults()
        });
        let a = rig.start("a");
        rig.run(lived);
        rig.agents[a].runs = false;
        rig.run("1s");
        assert_eq!(rig.state("a"), state, "after {lived}");
    }
}

#[test]
fn levels_stay_finite_and_never_fall_in_a_week_of_silence() {
    let mut rig = Rig::with(Settings {
        forget_after: span("30d"),
        ..defaults()
    });
    let a = rig.start("a");
    rig.run("30s");
    rig.agents[a].runs = false;
    let mut before = rig.node("a").detectors;
    for step in ["60ms", "100ms", "1s", "1s", "1m", "1h", "7d"] {
        rig.now += span(step);
        rig.apply(Input::Drained);
        let after = rig.node("a").detectors;
        for (before, after) in before.iter().zip(&after) {
            assert!(
                after.level.is_finite() && after.level >= before.level,
                "{before:?} {after:?}"
            );
        }
        before = after;
    }
    assert!(before.iter().all(|detector| detector.suspected));
}

#[test]
fn each_node_is_judged_by_its_own_interval() {
    let mut rig = Rig::new();
    let intervals = ["10ms", "100ms", "10s"];
    let agents = intervals.map(|interval| rig.start_at_interval(interval, interval));
    rig.run("60s");
    rig.agents[1].interval = span("2s");
    rig.run("60s");
    rig.agents[1].interval = span("100ms");
    rig.run("60s");
    assert_eq!(rig.story(), "up up up");
    assert_eq!(intervals.map(|node| rig.all_mistakes(node)), [0; 3]);
    for (agent, interval) in agents.into_iter().zip(intervals) {
        let took = rig.time_to_down(agent, interval);
        assert!(
            took > span(interval) * 3 && took < span(interval) * 5,
            "{interval}: {took}"
        );
    }
}

#[test]
fn a_node_that_keeps_going_down_is_flapping_and_every_turn_is_told() {
    let mut rig = Rig::new();
    let a = rig.start("a");
    for _ in 0..3 {
        assert!(!rig.node("a").flapping);
        rig.run("3s");
        rig.freeze(a, "2s");
    }
    assert!(rig.node("a").flapping);
    assert_eq!(rig.count(EventKind::Down), 3);
    rig.run("60s");
    assert!(!rig.node("a").flapping);
}

#[test]
fn a_short_outage_still_shows_in_an_hours_chart_and_in_the_strip() {
    let mut rig = Rig::new();
    let a = rig.start("a");
    rig.run("20m");
    rig.freeze(a, "200ms");
    rig.run("10s");
    assert_eq!(
        rig.node("a")
            .strip
            .into_iter()
            .filter(|&cell| cell > 50)
            .count(),
        1
    );
    rig.run("30m");
    let curves = rig.engine.detail(&name("a"), span("1h")).unwrap().curves;
    assert_eq!(curves.gaps_ms.iter().copied().fold(0.0, f32::max), 300.0);
    assert!(
        curves
            .detectors
            .iter()
            .all(|curve| curve.suspicion.len() == curves.gaps_ms.len())
    );
}

#[test]
fn five_hundred_deaths_are_all_reported_on_time() {
    let mut rig = Rig::new();
    for index in 0..500 {
        rig.start(&format!("n{index}"));
    }
    rig.run("550ms");
    rig.agents.iter_mut().for_each(|agent| agent.runs = false);
    rig.run("500ms");
    assert_eq!(rig.count(EventKind::Down), 500);
}
