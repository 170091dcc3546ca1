mod damage;
mod replay;
mod rolling;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use qualm_common::model::event::{Event, WallTime};
use tempfile::TempDir;

use super::*;
use crate::run::sim::{EPOCH, Report, Simulation};

/// Three nodes: `b` restarts, `a` stalls, and from 6 s `c` is gone for good.
fn scenario(duration: &str) -> crate::config::Config {
    let text = format!(
        r#"
        duration = "{duration}"
        detectors = ["chen:margin=300ms", "phi"]
        nodes = [{{ name = "a", jitter = "1ms" }}, {{ name = "b", jitter = "2ms" }}, {{ name = "c" }}]
        faults = [
          {{ at = "2s", node = "b", kind = "crash", for = "1s" }},
          {{ at = "4s", node = "a", kind = "pause", for = "1s" }},
          {{ at = "6s", node = "c", kind = "crash", for = "10m" }},
        ]
        "#
    );
    crate::config::parse(&text, "test", Path::new("")).unwrap()
}

fn simulate(duration: &str, target: Target, budget: u64, started: WallTime) -> Report {
    let config = scenario(duration);
    let target = Target {
        lossless: true,
        ..target
    };
    let recorder = Recorder::start(target, budget, &config.settings, started, Arc::default());
    let mut simulation = Simulation::new(&config).unwrap();
    simulation.record(recorder.unwrap());
    simulation.run().unwrap()
}

struct Recorded {
    _folder: TempDir,
    path: PathBuf,
    report: Report,
}

fn recorded(duration: &str) -> Recorded {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("test.qlog");
    let target = Target {
        file: Some(path.clone()),
        ..Target::default()
    };
    let report = simulate(duration, target, 0, EPOCH);
    Recorded {
        _folder: folder,
        path,
        report,
    }
}

fn open(path: &Path) -> Log {
    Log::open(path, &Window::default()).unwrap()
}

fn events(log: &Log, rerun: &Rerun) -> Vec<Event> {
    let mut events = Vec::new();
    let keep = |event: &Event, _| {
        events.push(event.clone());
        Ok(())
    };
    log.events(rerun, keep).unwrap();
    events
}

fn beats(log: &Log) -> Vec<(String, observations::Arrival)> {
    let mut beats = Vec::new();
    log.beats(|node, beat| {
        beats.push((node.to_string(), beat));
        Ok(())
    })
    .unwrap();
    beats
}

/// Such as "a host-stall", in the order of the names.
fn causes(log: &Log) -> Vec<String> {
    let mut causes = Vec::new();
    let note = |RecordedIncident { incident, .. }| {
        causes.push(format!("{} {}", incident.node.unwrap(), incident.cause))
    };
    log.incidents(&Rerun::default(), note).unwrap();
    causes.sort();
    causes
}
