//! Confirming probes, and LA-FD on routine ones.

use super::rig::{Rig, span, with_detectors};
use crate::model::cause::Cause;
use crate::model::event::State;
use crate::model::input::Request;
use crate::model::settings::Settings;

fn confirming(confirm: bool) -> Rig {
    Rig::with(Settings {
        confirm,
        ..with_detectors(&["timeout:after=450ms"])
    })
}

fn chases(rig: &Rig) -> usize {
    rig.requests
        .iter()
        .filter(|&request| *request == Request::Probe { confirming: true })
        .count()
}

#[test]
fn a_node_that_answers_but_does_not_beat_stays_suspect() {
    for (confirm, story) in [(true, "up suspect up"), (false, "up suspect down up")] {
        let mut rig = confirming(confirm);
        let a = rig.start("a");
        rig.run("5s");
        assert_eq!(chases(&rig), 0);
        rig.agents[a].beats_arrive = false;
        rig.run("3s");
        rig.agents[a].beats_arrive = true;
        rig.run("3s");
        assert_eq!(rig.story(), story);
        assert_eq!(
            rig.node("a").detectors[0].mistakes,
            1,
            "its own score ignores answers"
        );
        assert_eq!(rig.incidents[0].cause, Cause::PathLoss);
    }
}

#[test]
fn probes_never_delay_the_verdict() {
    let took = [true, false].map(|confirm| {
        let mut rig = confirming(confirm);
        let a = rig.start("a");
        rig.run("5s");
        (rig.time_to_down(a, "a"), chases(&rig))
    });
    assert_eq!(took, [(span("350ms"), 4), (span("350ms"), 0)]);
}

#[test]
fn a_mass_failure_starts_no_storm() {
    let mut rig = Rig::with(Settings {
        probe_budget: 100,
        ..with_detectors(&["timeout:after=450ms"])
    });
    for index in 0..200 {
        rig.start(&format!("n{index}"));
    }
    rig.run("1s");
    rig.agents.iter_mut().for_each(|agent| agent.runs = false);
    rig.run("500ms");
    assert!((25..=75).contains(&chases(&rig)), "{}", chases(&rig));
    assert_eq!(rig.state("n199"), State::Down);
}

#[test]
fn lafd_can_give_the_verdict_from_probes_alone() {
    let mut rig = Rig::with(with_detectors(&["lafd:min=50ms"]));
    let a = rig.start("a");
    rig.run("30.5s");
    rig.agents[a].answers = false;
    rig.run("8s");
    assert_eq!(rig.state("a"), State::Down);
    rig.agents[a].answers = true;
    rig.run("2s");
    assert_eq!(
        (rig.story().as_str(), rig.node("a").mistakes),
        ("up down up", 1)
    );
}

#[test]
fn beats_without_answers_hint_at_a_one_way_path() {
    let mut rig = Rig::new();
    let a = rig.start("a");
    rig.run("5s");
    rig.agents[a].answers = false;
    rig.run("8s");
    assert_eq!(rig.story(), "up");
    assert!(rig.node("a").hint.unwrap().contains("one-way"));
}
