//! The end of a lifeline is an exit only if probes then go unanswered.

use super::rig::*;
use crate::model::diagnosis::Diagnosis;
use crate::model::event::{EventKind, State};
use crate::model::id::PeerId;
use crate::model::input::{Input, LifelineNews, LifelineRequest, Request};

fn tell(rig: &mut Rig, news: LifelineNews) {
    let peer = PeerId(0);
    rig.apply(Input::Lifeline { peer, news });
}

/// The next beat is due in 50 ms.
fn connected() -> Rig {
    let mut rig = Rig::new();
    rig.start("n");
    tell(&mut rig, LifelineNews::Opened);
    rig.run("2050ms");
    rig
}

fn seen(rig: &Rig) -> (State, Option<Diagnosis>) {
    let node = rig.node("n");
    (node.state, node.diagnosis)
}

#[test]
fn an_exit_takes_twenty_milliseconds_and_a_later_beat_makes_it_a_mistake() {
    let mut rig = connected();
    rig.agents[0].runs = false;
    tell(&mut rig, LifelineNews::Closed);
    rig.run("20ms");
    assert_eq!(seen(&rig), (State::Up, None));
    rig.run("2ms");
    assert_eq!(seen(&rig), (State::Down, Some(Diagnosis::Exited)));
    rig.agents[0].runs = true;
    rig.run("100ms");
    assert_eq!((seen(&rig), rig.node("n").mistakes), ((State::Up, None), 1));
}

#[test]
fn a_beat_that_was_under_way_puts_an_exit_off_and_a_second_one_disproves_it() {
    for (beats_for, expected) in [("10ms", Some(Diagnosis::Exited)), ("110ms", None)] {
        let mut rig = connected();
        rig.run("45ms");
        rig.agents[0].answers = false;
        tell(&mut rig, LifelineNews::Closed);
        rig.run(beats_for);
        rig.agents[0].runs = false;
        rig.run("1s");
        assert_eq!(seen(&rig), (State::Down, expected));
    }
}

#[test]
fn a_stall_of_the_monitor_starts_the_probes_again() {
    let mut rig = connected();
    rig.agents[0].runs = false;
    tell(&mut rig, LifelineNews::Closed);
    rig.run("18ms");
    rig.stall("200ms");
    rig.agents[0].runs = true;
    rig.agents[0].beats_arrive = false;
    rig.run("100ms");
    assert_eq!(rig.count(EventKind::Down), 0);
}

#[test]
fn a_stalled_host_that_then_loses_power_becomes_unreachable_and_its_stuck_lifeline_is_dropped() {
    let mut rig = connected();
    rig.agents[0].runs = false;
    rig.run("150ms");
    tell(&mut rig, LifelineNews::Acknowledged);
    rig.run("400ms");
    assert_eq!(seen(&rig), (State::Down, Some(Diagnosis::Stalled)));
    rig.run("2s");
    assert_eq!(seen(&rig), (State::Down, Some(Diagnosis::Unreachable)));
    rig.agents[0].runs = true;
    rig.run("100ms");
    assert_eq!(rig.story(), "up suspect down diagnosis up");
    assert!(
        rig.requests
            .contains(&Request::Lifeline(LifelineRequest::Drop))
    );
}
