use std::ops::Range;
use std::path::Path;

use proptest::prelude::*;

use super::*;
use crate::analysis::eval::score;
use crate::analysis::trace::Row;
use crate::config;

const INTERVAL_US: i64 = 100_000;

fn trace(arrivals: impl Iterator<Item = (i64, i64)>) -> Trace {
    let rows = arrivals.map(|(seq, delay)| Row {
        seq: seq as u64,
        sent: seq * INTERVAL_US,
        received: seq * INTERVAL_US + delay,
    });
    Trace::from_rows(rows, Some(Span::from_millis(100)))
}

/// Ten seconds of beats from each of q1 and up, less those that are lost.
fn senders<const N: usize>(lost: [Range<i64>; N]) -> Vec<(Name, Trace)> {
    let sender = |(number, lost): (usize, Range<i64>)| {
        let heard = (0..=100).filter(|seq| !lost.contains(seq));
        let name = format!("q{number}").parse().unwrap();
        (name, trace(heard.map(|seq| (seq, 0))))
    };
    (1..).zip(lost).map(sender).collect()
}

fn report(subset: &str, detector: &str, senders: &[(Name, Trace)]) -> GroupReport {
    let text = format!("[[groups]]\nname = 'g'\nsubsets = [{{{subset}}}]");
    let config = config::parse(&text, "test", Path::new("")).unwrap();
    let evaluation = GroupEvaluation {
        detectors: Vec::new(),
        verdict: detector.parse().unwrap(),
        warmup: 0,
        skips_outages: true,
        sweeps: false,
    };
    evaluation.run(&config.settings.groups[0], senders)
}

fn two_of_three(senders: &[(Name, Trace)]) -> GroupScore {
    let mut report = report(
        "threshold = 2, members = 'q*'",
        "timeout:after=200ms",
        senders,
    );
    report.results.remove(0).score
}

#[test]
fn only_silences_that_overlap_are_the_groups_mistake() {
    let apart = two_of_three(&senders([10..20, 30..40, 0..0]));
    assert_eq!((apart.mistakes, apart.accuracy), (0, 1.0));
    assert_eq!((apart.detection_ms, apart.had_critical), (200.0, true));

    // The second is suspected from 1.6 s, and the first returns at 2 s.
    let together = two_of_three(&senders([10..20, 15..40, 0..0]));
    assert_eq!((together.mistakes, together.mistake_ms), (1, 400.0));
    assert_eq!(
        (together.accuracy, together.mistakes_per_hour),
        (0.96, 360.0)
    );
    assert!(!two_of_three(&senders([0..0, 0..0, 0..0])).had_critical);
}

#[test]
fn a_real_failure_is_no_mistake_but_leaves_less_room_for_one() {
    let mut restarted = senders([10..20, 15..40, 0..0]);
    restarted[0].1.returns = vec![20 * INTERVAL_US];
    assert_eq!(two_of_three(&restarted).mistakes, 1);
    restarted[1].1.returns = vec![40 * INTERVAL_US];
    assert_eq!(two_of_three(&restarted).mistakes, 0);

    assert_eq!(two_of_three(&senders([50..101, 50..101, 0..0])).mistakes, 0);
    assert_eq!(two_of_three(&senders([50..101, 70..80, 0..0])).mistakes, 1);
}

#[test]
fn a_group_that_lacks_beats_says_whose() {
    let senders = senders([0..0, 0..0]);
    for (subset, why) in [
        ("threshold = 1, members = ['q1', 'q9']", "beats from q9"),
        ("threshold = 1, members = 'db-*'", "beats from a member"),
        ("threshold = 3, members = 'q*'", "needs 3"),
    ] {
        let report = report(subset, "phi", &senders);
        assert!(
            report.results.is_empty() && report.notes[0].contains(why),
            "{report:?}"
        );
    }
}

proptest! {
    #![proptest_config(crate::seeded(64))]

    #[test]
    fn a_group_of_one_scores_as_its_member(delays in prop::collection::vec(0..90_000_i64, 5..200)) {
        let senders = [("q1".parse().unwrap(), trace((0..).zip(delays)))];
        let spec = "chen:margin=20ms,window=5";
        let group = report("threshold = 1, members = 'q1'", spec, &senders).results.remove(0).score;
        let range = ScoredRange::after_warmup(&senders[0].1, 0).unwrap();
        let alone = score::score(&[range], &spec.parse().unwrap());
        prop_assert_eq!(group.mistakes, alone.mistakes);
        prop_assert!((group.accuracy - alone.accuracy).abs() < 1e-9);
        prop_assert!((group.detection_ms - alone.detection_ms).abs() < 1e-6);
    }
}
