//! The monitor's own stalls and overflows.

use super::rig::{Rig, span};
use crate::model::cause::Cause;
use crate::model::event::{EventKind, State};
use crate::model::input::{Input, Rejection};
use crate::model::view::Depth;

#[test]
fn a_stall_accuses_nobody_but_finds_the_dead_within_a_timeout() {
    for length in ["3s", "1h"] {
        let mut rig = Rig::new();
        rig.start("alive");
        let dead = rig.start("dead");
        rig.run("10s");
        rig.stall(length);
        assert_eq!(
            rig.time_to_down(dead, "dead").as_millis_f64(),
            rig.node("dead").timeout_ms
        );
        rig.run("10s");
        assert_eq!(rig.story(), "up up stall suspect down");
        assert_eq!(rig.all_mistakes("alive"), 0);
        assert_eq!(
            (rig.incidents[0].cause, &rig.incidents[0].node),
            (Cause::Observer, &None)
        );
    }
}

#[test]
fn an_overflow_raises_no_mass_alarm() {
    let mut rig = Rig::new();
    let a = rig.start("a");
    rig.run("10s");
    rig.apply(Input::Dropped {
        count: 20,
        until: rig.now + span("2s"),
    });
    (rig.agents[a].beats_arrive, rig.agents[a].answers) = (false, false);
    rig.run("2s");
    (rig.agents[a].beats_arrive, rig.agents[a].answers) = (true, true);
    rig.run("3s");
    assert_eq!(
        (rig.story().as_str(), rig.all_mistakes("a")),
        ("up stall", 0)
    );
    assert_eq!(rig.engine.status(Depth::Brief).monitor.dropped, 20);
}

#[test]
fn a_monitor_that_keeps_overflowing_says_so_and_does_not_stay_green() {
    let mut rig = Rig::new();
    rig.start("heard");
    let silent = rig.start("silent");
    rig.run("10s");
    rig.agents[silent].runs = false;
    for _ in 0..70 {
        rig.apply(Input::Dropped {
            count: 1,
            until: rig.now,
        });
        rig.run("100ms");
    }
    assert_eq!(
        (rig.state("heard"), rig.state("silent")),
        (State::Up, State::Unknown)
    );
    assert!(rig.engine.status(Depth::Brief).has_trouble());
    rig.run("3s");
    assert_eq!(rig.story(), "up up stall blind unknown down sighted");
}

#[test]
fn refused_datagrams_are_counted_and_told_once_a_minute() {
    let mut rig = Rig::new();
    for _ in 0..90 {
        rig.apply(Input::Rejected {
            reason: Rejection::WrongKey,
            count: 10,
            last_source: Rig::address(7),
        });
        rig.run("1s");
    }
    let monitor = rig.engine.status(Depth::Brief).monitor;
    assert_eq!((monitor.rejected, rig.count(EventKind::Warning)), (900, 2));
    assert!(monitor.warnings[0].contains("127.0.0.1:1007: a wrong key"));
}
