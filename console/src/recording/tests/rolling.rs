//! The recording under a state folder.

use qualm_common::time::{Moment, Span};

use super::*;
use crate::recording::store::{RECORDING_FOLDER, Rolling, segments_in};

fn under(folder: &TempDir) -> Target {
    let state_dir = Some(folder.path().to_owned());
    Target {
        state_dir,
        ..Target::default()
    }
}

#[test]
fn it_stays_within_its_budget_and_each_segment_opens_by_itself() {
    const BUDGET: u64 = 32_768;
    let folder = TempDir::new().unwrap();
    let inside = folder.path().join(RECORDING_FOLDER);
    std::fs::create_dir(&inside).unwrap();
    std::fs::write(inside.join("notes.txt"), "mine").unwrap();
    simulate("8m", under(&folder), BUDGET, EPOCH);

    let segments = segments_in(&inside).unwrap();
    let used: u64 = segments.iter().map(|(_, length)| length).sum();
    assert!((BUDGET / 4..=BUDGET).contains(&used), "{used} bytes");
    assert!(inside.join("notes.txt").exists());
    let whole = open(folder.path());
    assert!(whole.warnings().is_empty() && whole.extent().0 > Moment::ZERO);
    assert_eq!(whole.extent().1, Moment::ZERO + Span::from_secs(480));
    let apart: usize = segments
        .iter()
        .map(|(path, _)| beats(&open(path)).len())
        .sum();
    assert_eq!(apart, beats(&whole).len());
    // Its `down` event went with the first segment, but every checkpoint remembers.
    assert_eq!(causes(&whole), ["c silent"]);
}

#[test]
fn a_folder_holds_one_run_after_another() {
    let folder = TempDir::new().unwrap();
    let runs = [EPOCH, WallTime(EPOCH.0 + 1)]
        .map(|started| simulate("10s", under(&folder), 1 << 20, started));
    let log = open(folder.path());
    assert_eq!(
        events(&log, &Rerun::default()),
        [&runs[0].events[..], &runs[1].events].concat()
    );
    assert_eq!(causes(&log).len(), 6);
    let mut of_a = beats(&log);
    of_a.retain(|(node, _)| node == "a");
    assert!(of_a.is_sorted_by(|(_, a), (_, b)| a.seq < b.seq
        && a.sent < b.sent
        && a.received < b.received));
    let second_run = of_a
        .iter()
        .find(|(_, beat)| beat.received > Moment::ZERO + Span::from_secs(10));
    assert!(second_run.unwrap().1.after_break);
}

#[test]
fn two_monitors_cannot_share_a_folder_and_a_temporary_one_goes() {
    let (folder, settings) = (TempDir::new().unwrap(), scenario("7s").settings);
    let now = crate::base::clock::wall_clock;
    let start = |target| Recorder::start(target, 1 << 30, &settings, now(), Arc::default());
    let _first = start(under(&folder)).unwrap();
    let refusal = start(under(&folder)).err().unwrap().to_string();
    assert!(refusal.contains("another monitor"), "{refusal}");

    let mut temporary = start(Target::default()).unwrap();
    let path = temporary.flush().wait().unwrap().unwrap();
    assert!(open(&path).warnings().is_empty());
    temporary.finish().unwrap();
    assert!(!path.exists());
}

#[test]
fn a_removed_file_or_folder_is_made_again_and_says_what_it_lacks() {
    let (folder, settings) = (TempDir::new().unwrap(), scenario("7s").settings);
    let (file, state) = (folder.path().join("file.qlog"), folder.path().join("state"));
    let target = Target {
        file: Some(file.clone()),
        state_dir: Some(state.clone()),
        ..Target::default()
    };
    let health = Arc::<crate::base::health::Health>::default();
    let mut recorder = Recorder::start(target, 1 << 30, &settings, EPOCH, health.clone()).unwrap();
    recorder.flush().wait().unwrap();
    std::fs::remove_file(&file).unwrap();
    std::fs::remove_dir_all(&state).unwrap();
    recorder.flush().wait().unwrap();
    assert_eq!(health.warnings().len(), 2);
    recorder.flush().wait().unwrap();
    assert!(recorder.wants_checkpoint());
    recorder.checkpoint(
        Moment::ZERO + Span::from_secs(4),
        &settings,
        Default::default(),
    );
    recorder.flush().wait().unwrap();
    assert!(health.warnings().is_empty());
    assert!(Rolling::under(&state, RECORDING_FOLDER, 1 << 30).is_err());
    drop(recorder);
    for path in [file, state] {
        let to = Some(WallTime(EPOCH.0 + 4_000));
        assert_eq!(*open(&path).missing, [Gap { from: None, to }]);
    }
}
