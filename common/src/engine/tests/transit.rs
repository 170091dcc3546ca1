//! Beats that take ever longer are no sign of life, but a long or drifting delay is.

use super::rig::{Rig, span};
use crate::model::cause::Cause;
use crate::model::event::State;
use crate::model::id::PeerId;
use crate::model::input::Input;
use crate::model::message::{Beat, Carrier};
use crate::time::{Moment, Span};

/// Plays beats that left 100 ms apart, and that arrive with these gaps.
fn play(gaps_ms: impl IntoIterator<Item = u64>) -> Rig {
    let mut rig = Rig::new();
    let a = rig.start("a");
    rig.agents[a].runs = false;
    for (counter, gap) in (1..).zip([100; 50].into_iter().chain(gaps_ms)) {
        rig.run_for(Span::from_millis(gap));
        let interval = span("100ms");
        let beat = Beat {
            counter,
            slot: counter,
            sent: Moment::ZERO + interval * counter,
            interval,
            lateness: Span::ZERO,
            carrier: Carrier::Scheduled,
        };
        rig.apply(Input::Beat {
            peer: PeerId(0),
            beat,
        });
    }
    rig
}

#[test]
fn a_filling_queue_is_down_with_the_path_to_blame() {
    let mut rig = play([150; 200]);
    assert_eq!(rig.story(), "up suspect down");
    assert_eq!(rig.events.last().unwrap().cause(), Some(Cause::PathDelay));
    assert!(rig.node("a").hint.unwrap().contains("queue"));
    rig.run("1m");
    assert_eq!(rig.node("a").cause, Some(Cause::PathDelay));
}

#[test]
fn the_node_is_up_again_once_the_queue_drains_or_stops_growing() {
    for gap in [1, 100] {
        let rig = play([[150; 100], [gap; 100]].concat());
        assert_eq!(rig.story(), "up suspect down up", "{gap}");
        assert_eq!(rig.node("a").cause, Some(Cause::PathDelay));
    }
}

#[test]
fn a_step_of_the_delay_is_one_outage_and_a_slow_clock_is_none() {
    let step = play([8_000].into_iter().chain([100; 3]));
    assert_eq!(
        (step.story().as_str(), step.state("a")),
        ("up suspect down up", State::Up)
    );
    assert_eq!(play([111; 6_000]).story(), "up");
}
