//! Freezing, scrolling back and playback.

use qualm_common::time::Span;

use super::*;
use crate::base::observed::{Mode, Steer};
use crate::ui::tui::state::Effect;

#[test]
fn a_frozen_screen_stands_still_and_says_so() {
    let mut app = sample::app(Mode::Watch, 3);
    press(&mut app, " ");
    let frozen = screen(&mut app);
    app.take_summary(Ok(sample::summary(sample::status(9))));
    app.pass(Span::from_secs(60));
    assert!(frozen.contains("FROZEN") && frozen == screen(&mut app));
    press(&mut app, " ");
    app.take_summary(Ok(sample::summary(sample::status(9))));
    assert_shows(&mut app, &["web-6"]);
}

#[test]
fn scrolling_back_opens_the_recording_where_no_fault_can_be_given() {
    let mut app = sample::app(Mode::Demo, 3);
    press(&mut app, "[[");
    assert_eq!(app.take_effects(), [Effect::OpenPast(85_000)]);
    app.set_in_past(true);
    app.timeline = Some(timeline());
    press(&mut app, "c");
    assert_shows(&mut app, &["PAST", "L returns to the present"]);
    press(&mut app, "L");
    assert_eq!(app.take_effects(), [Effect::LeavePast]);
}

#[test]
fn a_jump_to_an_incident_waits_until_they_have_been_found() {
    let mut app = sample::app(Mode::Replay, 3);
    app.take_timeline(Some(Timeline {
        incidents: [].into(),
        is_searching: true,
        ..timeline()
    }));
    press(&mut app, "n");
    assert_shows(&mut app, &["looking for incidents"]);
    app.take_timeline(Some(timeline()));
    let landing = Steer::Seek(second(400) + Span::from_millis(100));
    assert_eq!(app.take_effects().last(), Some(&Effect::Steer(landing)));
}

#[test]
fn keys_steer_a_replay() {
    let incident = |at| Steer::Seek(second(at) + Span::from_millis(100));
    for (typed, expected) in [
        (" ", vec![Steer::Pause(true)]),
        (">><", [2.0, 5.0, 2.0].map(Steer::Speed).into()),
        ("]{{", [95, 35, 0].map(|at| Steer::Seek(second(at))).into()),
        ("nn", vec![Steer::Pause(true), incident(400)]),
        ("NN", vec![Steer::Pause(true), incident(82), incident(20)]),
    ] {
        let mut app = sample::app(Mode::Replay, 3);
        app.timeline = Some(timeline());
        press(&mut app, typed);
        let expected: Vec<Effect> = expected.into_iter().map(Effect::Steer).collect();
        assert_eq!(app.take_effects(), expected, "{typed:?}");
    }
}

#[test]
fn a_simulation_only_runs_forward() {
    let mut app = sample::app(Mode::Simulation, 3);
    app.timeline = Some(Timeline {
        seekable: false,
        ..timeline()
    });
    press(&mut app, "[");
    assert_shows(&mut app, &["only runs forward"]);
    assert_eq!(app.take_effects(), []);
}

#[test]
fn an_old_incident_opens_its_nodes_curves_at_that_time() {
    let mut app = sample::app(Mode::Watch, 3);
    press(&mut app, "6");
    screen(&mut app);
    press(&mut app, "j");
    assert_shows(&mut app, &["Why db-3", "host stalled"]);
    press(&mut app, "\n");
    assert_shows(&mut app, &["Suspicion db-3"]);
    assert_eq!(app.charts.window(), Span::from_secs(3));
    let end = second(22) + Span::from_millis(670);
    assert_eq!(
        app.take_effects(),
        [Effect::OpenPast(end.as_millis_f64() as i64)]
    );
    press(&mut app, "L");
    assert_eq!(app.charts.window(), Span::from_secs(30));
}
