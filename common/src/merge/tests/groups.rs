//! Groups, judged across monitors.

use super::super::{About, SourceMessage};
use super::rig::{A, B, Rig, name, vote};
use crate::model::event::State::{Conflict, Down, Unseen, Up};
use crate::model::group::GroupSpec;
use crate::model::input::{Command, Vote};
use crate::model::settings::Settings;

fn pair(detector: Option<&str>) -> GroupSpec {
    let members = ["m", "n"].map(|node| serde_json::json!({ "nodes": node, "factor": "1" }));
    let subsets = [serde_json::json!({ "threshold": "2", "members": members })];
    let group = serde_json::json!({ "name": "g", "detector": detector, "subsets": subsets });
    serde_json::from_value(group).unwrap()
}

fn settings(detector: Option<&str>) -> Settings {
    Settings {
        groups: vec![pair(detector)],
        ..Settings::default()
    }
}

#[test]
fn members_on_different_monitors_make_one_group() {
    let mut rig = Rig::apart(settings(None), 2);
    assert_eq!(rig.state("m"), Unseen);
    rig.connect(A, vec![vote("m", Up)]);
    rig.connect(B, vec![vote("n", Up)]);
    rig.run(100);
    rig.say(&[B], "n", Down);
    rig.say(&[B], "n", Up);
    rig.cut(A);
    rig.run(500);
    let story = ["trusted", "untrusted", "trusted", "undetermined"];
    assert_eq!(rig.story("g"), story);
}

#[test]
fn a_groups_own_detector_is_found_wherever_each_monitor_keeps_it() {
    let mut rig = Rig::with(settings(Some("phi")), &["m", "n"]);
    assert!(rig.status().monitor.warnings[0].contains("does not run phi"));
    let phi = pair(Some("phi")).detector.unwrap().resolved();
    for (monitor, bit, story) in [(A, 1, &[][..]), (B, 2, &["untrusted"])] {
        let mut detectors = vec![String::new(); 3];
        detectors[bit].clone_from(&phi);
        let about = About {
            detectors,
            ..Rig::about(monitor)
        };
        rig.send(monitor, SourceMessage::About(about));
        let suspected_by = 1 << bit;
        rig.cast(
            monitor,
            Vote {
                suspected_by,
                ..vote("n", Up)
            },
        );
        assert_eq!(rig.story("g"), story);
    }
    assert_eq!(rig.state("n"), Up);
}

#[test]
fn a_hub_with_no_groups_takes_its_monitors() {
    let mut rig = Rig::with(Settings::default(), &["m", "n"]);
    let about = About {
        groups: vec![pair(None)],
        ..Rig::about(A)
    };
    rig.send(A, SourceMessage::About(about));
    rig.say(&[A, B], "n", Down);
    let lower = Command::SetThreshold {
        group: name("g"),
        subset: 0,
        threshold: "1".to_owned(),
    };
    rig.merge.adjust(rig.now, &lower, "ada").unwrap().unwrap();
    assert_eq!(
        rig.story("g"),
        ["trusted", "untrusted", "threshold", "trusted"]
    );
}

#[test]
fn an_expected_node_is_trouble_only_after_the_grace() {
    let settings = Settings {
        expected: vec![name("late")],
        ..Settings::default()
    };
    let mut rig = Rig::with(settings, &[]);
    assert!(!rig.status().has_trouble());
    rig.run(60_000);
    assert!(rig.status().has_trouble());
}

#[test]
fn a_node_in_conflict_counts_only_while_the_groups_detector_trusts_it() {
    let mut rig = Rig::with(settings(Some("phi")), &["m", "n"]);
    let detectors = vec![pair(Some("phi")).detector.unwrap().resolved()];
    for (suspected_by, story) in [(0, &[][..]), (1, &["untrusted"])] {
        for monitor in [A, B] {
            let detectors = detectors.clone();
            rig.send(
                monitor,
                SourceMessage::About(About {
                    detectors,
                    ..Rig::about(monitor)
                }),
            );
            rig.cast(
                monitor,
                Vote {
                    suspected_by,
                    ..vote("n", Conflict)
                },
            );
        }
        assert_eq!(rig.story("g"), story);
    }
}

#[test]
fn an_outage_that_the_monitors_excuse_is_no_mistake_of_the_group() {
    for (excused, mistakes) in [(true, 0), (false, 1)] {
        let mut rig = Rig::with(settings(None), &["m", "n"]);
        rig.say(&[A, B], "n", Down);
        rig.run(30_000);
        for monitor in [A, B] {
            rig.cast(
                monitor,
                Vote {
                    excused,
                    ..vote("n", Up)
                },
            );
        }
        assert_eq!(rig.status().groups[0].qos.mistakes, mistakes);
    }
}
