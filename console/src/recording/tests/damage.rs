//! Torn and damaged logs, and disks that are full or stuck.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;

use qualm_common::model::input::Input;
use qualm_common::model::view::{MonitorStatus, Status};
use qualm_common::time::{Moment, Span};

use super::*;
use crate::base::health::Health;
use crate::recording::format::{FILE_HEADER, Frame};
use crate::recording::store::{LogFile, Store};

fn from_bytes(bytes: &[u8]) -> anyhow::Result<Log> {
    Log::from_reader("the log", bytes, &Window::default())
}

/// Each with where it starts.
fn frames(bytes: &[u8]) -> Vec<(usize, Frame)> {
    let at = |start: usize| Some((start, Frame::parse(&bytes[start..])?));
    let next = |&(start, frame): &(usize, Frame)| at(start + Frame::SIZE + frame.length as usize);
    std::iter::successors(at(FILE_HEADER.len()), next).collect()
}

#[test]
fn a_log_cut_at_any_byte_gives_its_whole_blocks() {
    let recorded = recorded("7s");
    let bytes = std::fs::read(&recorded.path).unwrap();
    let starts: Vec<_> = frames(&bytes).iter().map(|&(start, _)| start).collect();
    let mut concluded = 0;
    for cut in 0..=bytes.len() {
        let log = match from_bytes(&bytes[..cut]) {
            Ok(log) => log,
            Err(error) => {
                assert!(cut < FILE_HEADER.len() && error.to_string().contains("header"));
                continue;
            }
        };
        let is_whole = starts[1..].contains(&cut) || cut == bytes.len();
        assert_eq!(
            log.outline.is_damaged,
            !is_whole && cut > starts[0],
            "cut at {cut}"
        );
        assert_eq!(
            log.warnings().is_empty(),
            cut == bytes.len(),
            "cut at {cut}"
        );
        assert_eq!(log.missing.is_empty(), cut == bytes.len(), "cut at {cut}");
        if is_whole || cut % 97 == 0 {
            let events = events(&log, &Rerun::default());
            assert!(events.len() >= concluded && recorded.report.events.starts_with(&events));
            concluded = events.len();
            crate::fuzz::recording::read_log(&bytes[..cut]).unwrap();
        }
    }
    assert_eq!(concluded, recorded.report.events.len());
}

#[test]
fn a_damaged_block_costs_only_its_own_beats() {
    let bytes = std::fs::read(&recorded("10s").path).unwrap();
    let arrivals = |log: &Log| -> Vec<_> {
        beats(log)
            .into_iter()
            .map(|(node, b)| (node, b.received))
            .collect()
    };
    let all = arrivals(&from_bytes(&bytes).unwrap());
    for (start, frame) in frames(&bytes) {
        let mut outside = all.clone();
        outside.retain(|(_, at)| !(frame.first..=frame.last).contains(at));
        for place in [start, start + 20, start + Frame::SIZE + 9] {
            let (mut flipped, mut shortened) = (bytes.clone(), bytes.clone());
            flipped[place] ^= 0x10;
            shortened.remove(place);
            for damaged in [flipped, shortened] {
                let log = from_bytes(&damaged).unwrap();
                assert_eq!(arrivals(&log), outside, "block {}", frame.number);
                let [warning] = &log.warnings()[..] else {
                    panic!("{:?}", log.warnings())
                };
                assert!(
                    warning.contains(&format!("damaged at byte {start},")),
                    "{warning}"
                );
                assert!(warning.ends_with("is missing"), "{warning}");
            }
        }
    }
}

#[test]
fn a_hole_accuses_nobody_and_hides_no_other_incident() {
    let mut bytes = std::fs::read(&recorded("20s").path).unwrap();
    let quiet = |(_, frame): &(usize, Frame)| frame.first > Moment::ZERO + Span::from_secs(12);
    let (start, _) = frames(&bytes).into_iter().find(quiet).unwrap();
    bytes[start] = 0;
    let log = from_bytes(&bytes).unwrap();
    assert_eq!(causes(&log), ["a host-stall", "b restart", "c silent"]);
    let anew = Rerun {
        recompute: true,
        ..Rerun::default()
    };
    assert!(
        events(&log, &anew)
            .iter()
            .all(|event| event.t_ms < 12_000.0)
    );
}

#[test]
fn a_node_that_died_in_a_hole_is_found_at_the_next_checkpoint() {
    let bytes = std::fs::read(&recorded("40s").path).unwrap();
    let start_after = |seconds| {
        let is_later =
            |(_, frame): &(usize, Frame)| frame.last > Moment::ZERO + Span::from_secs(seconds);
        frames(&bytes).into_iter().find(is_later).unwrap().0
    };
    let log = from_bytes(&[&bytes[..start_after(6)], &bytes[start_after(12)..]].concat()).unwrap();
    assert!(causes(&log).contains(&"c silent".to_owned()));
}

#[test]
fn the_flags_of_loss_keep_their_bits() {
    for (is_continued, follows_loss, bits) in [(true, false, 4), (false, true, 8)] {
        let frame = Frame {
            is_continued,
            follows_loss,
            ..Frame::default()
        };
        assert_eq!(frame.around(&[])[Frame::MARKER.len()], bits);
    }
}

#[test]
fn another_version_is_refused_by_name() {
    let mut bytes = FILE_HEADER.to_vec();
    bytes[8] = 2;
    let refusal = from_bytes(&bytes).err().unwrap().to_string();
    assert!(refusal.contains("version 2"), "{refusal}");
}

/// A file on a disk that does as the closure says before each write.
struct Disk<F>(LogFile, F);

impl<F: FnMut() -> io::Result<()> + Send> Store for Disk<F> {
    fn path(&self) -> &Path {
        self.0.path()
    }

    fn append(&mut self, frame: &Frame, block: &[u8]) -> io::Result<()> {
        self.1()?;
        self.0.append(frame, block)
    }

    fn sync(&self) {}
}

fn recorder_on(
    path: &Path,
    health: &Arc<Health>,
    disk: impl FnMut() -> io::Result<()> + Send + 'static,
) -> Recorder {
    let file = LogFile::new(path.to_owned(), std::fs::File::create(path).unwrap());
    let (stores, settings): (Vec<Box<dyn Store>>, _) =
        (vec![Box::new(Disk(file, disk))], scenario("7s").settings);
    Recorder::to_stores(stores, false, &settings, EPOCH, health.clone()).unwrap()
}

fn troubles(health: &Health) -> MonitorStatus {
    let mut status = Status::default();
    health.add_to(&mut status);
    status.monitor
}

#[test]
fn a_full_disk_is_counted_and_recording_resumes_with_a_checkpoint() {
    let (file, health) = (tempfile::NamedTempFile::new().unwrap(), Arc::default());
    let is_full = Arc::new(AtomicBool::new(false));
    let disk = is_full.clone();
    let mut recorder = recorder_on(file.path(), &health, move || {
        if disk.load(Relaxed) {
            Err(io::ErrorKind::StorageFull.into())
        } else {
            Ok(())
        }
    });
    for (millis, full) in [(100, false), (200, true), (300, false), (400, false)] {
        is_full.store(full, Relaxed);
        recorder.input(Moment::ZERO + Span::from_millis(millis), Input::Drained);
        recorder.flush().wait().unwrap();
        assert_eq!(troubles(&health).warnings.len(), usize::from(full));
    }
    assert!(recorder.wants_checkpoint());
    assert_eq!(troubles(&health).shed["records"], 1);
    assert!(recorder.finish().is_err());
    let warning = open(file.path()).warnings().remove(0);
    assert!(
        warning.contains("00.100Z to 2026-01-01T00:00:00.300Z is missing"),
        "{warning}"
    );
}

#[test]
fn a_stuck_disk_never_holds_up_the_engine() {
    let (file, health) = (tempfile::NamedTempFile::new().unwrap(), Arc::default());
    let (release, stuck) = mpsc::channel::<()>();
    let mut recorder = recorder_on(file.path(), &health, move || {
        stuck.recv().unwrap_err();
        Ok(())
    });
    for second in 0..1_000 {
        recorder.input(Moment::ZERO + Span::from_secs(second * 2), Input::Drained);
    }
    assert!(troubles(&health).shed["records"] > 0);
    drop(release);
    while file.as_file().metadata().unwrap().len() == 0 {
        std::thread::yield_now();
    }
    while open(file.path())
        .warnings()
        .iter()
        .all(|w| !w.contains("too slow"))
    {
        recorder.flush().wait().unwrap();
    }
}
