use proptest::prelude::*;

use super::*;
use crate::detector::Spec;
use crate::time::{Moment, Span};

const INTERVAL: Span = Span::from_millis(100);
const TIME_WRAP: u64 = 1 << 22;

fn ms(millis: u64) -> Span {
    Span::from_millis(millis)
}

fn at(millis: u64) -> Moment {
    Moment::ZERO + ms(millis)
}

fn watcher(interval: Span) -> Watcher {
    Watcher::new(&"phi".parse().unwrap(), interval)
}

/// The gap learnt from each of these messages, given as (id, sent, received).
fn gaps<const N: usize>(interval: Span, messages: [(u64, u64, u64); N]) -> [Option<Span>; N] {
    let mut watcher = watcher(interval);
    messages.map(|(id, sent, received)| {
        let sample = watcher.hear(at(received), Stamp::new(id, at(sent)));
        sample.map(|sample| sample.gap)
    })
}

#[test]
fn gives_the_papers_worked_examples() {
    let second = ms(1_000);
    assert_eq!(
        gaps(second, [(1, 0, 500), (2, 250, 800)])[1],
        Some(ms(1_050))
    );
    assert_eq!(
        gaps(second, [(1, 0, 300), (3, 800, 1_030)])[1],
        Some(ms(1_930))
    );
}

#[test]
fn a_stalled_sender_shows_as_a_long_gap() {
    assert_eq!(gap(INTERVAL, 0, ms(5_010), ms(5_000)), ms(5_010));
}

#[test]
fn the_stamp_is_an_id_above_milliseconds() {
    let stamp = Stamp::new(1_024 + 3, at(TIME_WRAP + 0x01_0203));
    assert_eq!(stamp.to_bytes(), [0x00, 0xc1, 0x02, 0x03]);
    assert_eq!(Stamp::split(&[0, 0xc1, 2, 3, 9]), Some((stamp, &[9][..])));
    assert_eq!(Stamp::split(&[0, 0xc1, 2]), None);
}

#[test]
fn an_overtaken_or_repeated_message_is_not_a_thousand_losses() {
    let messages = [
        (7, 0, 5),
        (9, 20, 25),
        (8, 10, 26),
        (9, 20, 27),
        (10, 30, 35),
    ];
    let expected = [None, Some(ms(200)), None, None, Some(ms(100))];
    assert_eq!(gaps(INTERVAL, messages), expected);
}

#[test]
fn an_outage_or_a_restart_is_not_learnt() {
    let whole_wrap = [(1, 0, 0), (2, TIME_WRAP + 10, TIME_WRAP + 10)];
    assert_eq!(gaps(INTERVAL, whole_wrap), [None, None]);
    let restart = [(500, 60_000, 0), (1, 0, 900), (2, 10, 910)];
    assert_eq!(gaps(INTERVAL, restart), [None, None, Some(INTERVAL)]);
}

/// Stamps and pure beats in an interval, over 1,000 intervals of steady messages.
fn selected(messages_an_interval: u64, size: usize) -> (f64, f64) {
    let mut stamper = Stamper::new(INTERVAL);
    let (mut stamps, mut beats) = (0, 0);
    for n in 0..1_000 * messages_an_interval {
        let now = Moment::ZERO + INTERVAL * n / messages_an_interval;
        stamps += u32::from(stamper.message(now, size).is_some());
        beats += u32::from(stamper.beat(now).is_some());
    }
    (f64::from(stamps) / 1e3, f64::from(beats) / 1e3)
}

#[test]
fn selection_holds_its_rate_and_passes_over_large_messages() {
    assert_eq!(selected(4, 100), (4.0, 0.0));
    assert_eq!(selected(4, 1_025), (0.0, 1.0));
    for rate in [20, 200] {
        let (stamps, beats) = selected(rate, 100);
        assert!(
            (9.5..10.5).contains(&stamps) && beats < 0.01,
            "{stamps} {beats}"
        );
    }
}

#[test]
fn every_detector_waits_as_long_on_a_lazy_stream_as_on_beats() {
    for name in Spec::names() {
        let wait = |apart: u64| {
            let mut watcher = Watcher::new(&name.parse().unwrap(), INTERVAL);
            for n in 0..2_000 {
                let delay = n * 7 % 5;
                watcher.hear(at(n * apart + delay), Stamp::new(n, at(n * apart)));
            }
            assert!(
                (watcher.suspicion(watcher.deadline()) - 1.0).abs() < 0.01,
                "{name}"
            );
            watcher.deadline().since(at(1_999 * apart))
        };
        assert_eq!(wait(10), wait(100), "{name}");
    }
}

#[test]
fn a_peer_that_was_never_heard_is_not_suspected() {
    let watcher = watcher(INTERVAL);
    assert!(!watcher.suspects(at(1 << 40)));
    assert_eq!(watcher.suspicion(at(1 << 40)), 0.0);
}

/// Just short of a wrap, or anywhere.
fn near_wrap(wrap: u64) -> impl Strategy<Value = u64> {
    (2..9u64, prop_oneof![0..4u64, 0..wrap]).prop_map(move |(wraps, short)| wraps * wrap - short)
}

proptest! {
    #![proptest_config(crate::seeded(512))]

    #[test]
    fn a_later_stamp_is_read_in_full_across_both_wraps(
        counter in near_wrap(1_024),
        sent in near_wrap(TIME_WRAP),
        lost in prop_oneof![0..4u64, 0..1_024u64],
        apart in prop_oneof![1..10u64, 1..40 * TIME_WRAP],
        extra_delay in 0..60_000u64,
    ) {
        let last = StreamPosition { counter, sent: at(sent), received: at(5) };
        let (counter, sent, received) = (counter + lost + 1, at(sent + apart), at(apart + extra_delay));
        let next = last.locate(Stamp::new(counter, sent), received);
        prop_assert_eq!(next, StreamPosition { counter, sent, received });
    }

    #[test]
    fn an_earlier_stamp_is_read_as_earlier_across_both_wraps(
        counter in near_wrap(1_024),
        sent in near_wrap(TIME_WRAP),
        (ahead, apart) in prop_oneof![(1..512u64, Just(0)), (1..1_024u64, 1..60_000u64)],
    ) {
        let last = StreamPosition { counter: counter + ahead, sent: at(sent + apart), received: at(0) };
        let next = last.locate(Stamp::new(counter, at(sent)), at(1));
        prop_assert_eq!((next.counter, next.sent), (counter, at(sent)));
    }
}
