//! Injected faults as ground truth.

use super::rig::{Rig, name, span, with_detectors};
use crate::model::fault::FaultKind;
use crate::model::id::MonitorId;

#[test]
fn a_suspicion_in_an_injected_pause_is_a_detection() {
    let mut rig = Rig::with(with_detectors(&[
        "timeout:after=400ms",
        "nfd",
        "timeout:after=5s",
    ]));
    let a = rig.start("a");
    rig.run("5050ms");
    rig.announce(a, FaultKind::Pause, "2s");
    rig.agents[a].runs = false;
    rig.run("2010ms");
    rig.agents[a].runs = true;
    rig.run("5s");
    assert_eq!(rig.story(), "up fault suspect down fault up");
    assert_eq!(
        (rig.all_mistakes("a"), rig.node("a").threshold_ms),
        (0, Some(225.0))
    );

    let review = rig.engine.review();
    let reactions = review.faults[0]
        .detectors
        .iter()
        .map(|r| (r.noticed_ms, r.recovered_ms));
    let expected = [
        (Some(350.0), Some(10.0)),
        (Some(175.0), Some(10.0)),
        (None, None),
    ];
    assert_eq!(reactions.collect::<Vec<_>>(), expected);
    let totals: Vec<_> = review
        .scores
        .iter()
        .map(|score| (score.detected, score.missed))
        .collect();
    assert_eq!(totals, [(1, 0), (1, 0), (0, 1)]);
    assert!(review.incidents[0].injected);
    let marks = rig.engine.detail(&name("a"), span("1m")).unwrap().marks;
    assert_eq!(
        (marks[0].began_ms, marks[0].ended_ms),
        (5_050.0, Some(7_050.0))
    );
}

#[test]
fn a_gap_under_injected_loss_is_learnt_and_is_a_marked_mistake() {
    let mut rig = Rig::with(with_detectors(&["nfd"]));
    let a = rig.start("a");
    rig.run("5s");
    rig.announce(a, FaultKind::Loss(0.5), "2s");
    rig.agents[a].beats_arrive = false;
    rig.run("250ms");
    rig.agents[a].beats_arrive = true;
    rig.run("5s");
    let score = &rig.engine.review().scores[0];
    assert_eq!(
        (score.mistakes, score.injected_mistakes, score.mistake_ms),
        (1, 1, 175.0)
    );
    assert_eq!(rig.node("a").threshold_ms, Some(450.0));
}

#[test]
fn a_partition_toward_another_monitor_excuses_nothing_here() {
    let mut rig = Rig::new();
    let a = rig.start("a");
    rig.run("5s");
    rig.announce(a, FaultKind::Partition(Some(MonitorId(99))), "10s");
    rig.freeze(a, "2s");
    assert_eq!(rig.node("a").mistakes, 1);
}

#[test]
fn a_death_is_not_blamed_on_a_fault_that_cannot_explain_it() {
    for (kind, is_explained) in [
        (FaultKind::Delay(span("50ms")), false),
        (FaultKind::Jitter(span("400ms")), false),
        (FaultKind::Loss(0.3), false),
        (FaultKind::Loss(1.0), true),
        (FaultKind::Delay(span("10s")), true),
        (FaultKind::Partition(None), true),
    ] {
        let mut rig = Rig::new();
        let a = rig.start("a");
        rig.run("5s");
        rig.announce(a, kind, "1m");
        rig.agents[a].runs = false;
        rig.run("6s");
        assert_eq!(rig.node("a").injected, is_explained, "{kind}");
        assert_eq!(
            rig.engine.review().incidents[0].injected,
            is_explained,
            "{kind}"
        );
    }
}
