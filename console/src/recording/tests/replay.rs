//! Replaying, seeking and windows.

use jiff::tz::{self, TimeZone};
use qualm_common::model::event::{EventKind, State};
use qualm_common::model::view::Depth;
use qualm_common::time::{Moment, Span};

use super::*;
use crate::base::observed::{Observed, Steer};
use crate::run::replay::replay;

fn second(count: u64) -> Moment {
    Moment::ZERO + Span::from_secs(count)
}

fn seek(source: &Observed, to: Moment) -> Arc<qualm_common::model::view::Status> {
    let playback = source.playback.as_ref().unwrap();
    playback.steer(Steer::Pause(true));
    playback.steer(Steer::Seek(to));
    source.observer.status(Depth::Full).unwrap()
}

fn window(since: &str, until: &str) -> Window {
    Window {
        since: since.parse().ok(),
        until: until.parse().ok(),
    }
}

#[test]
fn the_inputs_alone_give_the_recorded_events_and_the_same_bytes_each_time() {
    let [first, again] = ["70s"; 2].map(recorded);
    assert_eq!(
        std::fs::read(&first.path).unwrap(),
        std::fs::read(&again.path).unwrap()
    );
    for recompute in [false, true] {
        let rerun = Rerun {
            recompute,
            ..Rerun::default()
        };
        assert_eq!(events(&open(&first.path), &rerun), first.report.events);
    }
}

#[test]
fn another_detector_gives_other_verdicts() {
    let recorded = recorded("20s");
    let rerun = Rerun {
        detectors: vec!["timeout:after=3s".parse().unwrap()],
        ..Rerun::default()
    };
    let mut downs = events(&open(&recorded.path), &rerun);
    downs.retain(|event| event.kind() == EventKind::Down);
    let [down] = &downs[..] else {
        panic!("{downs:?}")
    };
    assert_eq!(
        (down.node().map(|name| name.as_str()), down.silence_ms()),
        (Some("c"), Some(3_000.0))
    );
}

#[test]
fn a_seek_in_either_direction_shows_what_the_live_run_did() {
    let recorded = recorded("130s");
    let source = replay(
        Log::open(&recorded.path, &Window::default()).unwrap(),
        &Rerun::default(),
    )
    .unwrap();
    for at in [130, 20, 75, 130, 8] {
        let mut live = Simulation::new(&scenario("130s")).unwrap();
        live.run_until(second(at));
        let live = live.finish().unwrap();
        assert_eq!(
            seek(&source, second(at)).nodes,
            live.status.nodes,
            "at {at} s"
        );
        assert_eq!(source.observer.recent_events(1_000), live.events);
        assert_eq!(source.observer.review().unwrap().incidents, live.incidents);
    }
}

#[test]
fn curves_reach_back_from_wherever_a_seek_lands() {
    let recorded = recorded("130s");
    let source = replay(
        Log::open(&recorded.path, &Window::default()).unwrap(),
        &Rerun::default(),
    )
    .unwrap();
    seek(&source, second(125));
    assert_eq!(
        seek(&source, second(50)).node("c").unwrap().state,
        State::Down
    );
    let detail = source
        .observer
        .detail(&"a".parse().unwrap(), Span::from_secs(60));
    let longest = detail
        .unwrap()
        .unwrap()
        .curves
        .gaps_ms
        .into_iter()
        .fold(0.0, f32::max);
    assert!((1_000.0..1_200.0).contains(&longest), "{longest}");
    let playback = source.playback.unwrap();
    while playback.timeline().incidents.is_empty() {
        std::thread::yield_now();
    }
    assert_eq!(playback.timeline().incidents.len(), 3);
}

#[test]
fn incidents_that_were_still_open_at_the_end_are_told() {
    let bytes = std::fs::read(&recorded("7s").path).unwrap();
    let log = Log::from_reader("the log", &bytes[..], &Window::default()).unwrap();
    assert_eq!(causes(&log), ["a host-stall", "b restart", "c silent"]);
}

#[test]
fn a_window_is_written_in_many_ways() {
    let recorded = recorded("130s");
    let (log, east) = (open(&recorded.path), TimeZone::fixed(tz::offset(3)));
    for (since, until) in [
        ("1m", "90s"),
        ("-70s", "-40s"),
        ("3:01", "03:01:30"),
        ("2026-01-01T00:01:00Z", "2026-01-01 02:01:30+02:00"),
    ] {
        let range = window(since, until)
            .resolve_in(&log.outline, None, &east)
            .unwrap()
            .moments;
        let millis = [range.start(), range.end()].map(|at| at.as_micros() / 1_000);
        assert_eq!(millis, [60_000, 90_000], "{since} to {until}");
    }
    let within = |since, until| Log::open(&recorded.path, &window(since, until));
    assert_eq!(causes(&within("4s", "5s").unwrap()), ["a host-stall"]);
    assert_eq!(causes(&within("2m", "").unwrap()), ["c silent"]);
    assert!(within("1h", "").unwrap().warnings()[0].contains("leave nothing"));
    assert!(within("9s", "8s").is_err());
}
