//! How fast `qualm run` plays 100 nodes at 10 Hz with every detector.
//!
//! The floor is the same number of samples fed straight to the detectors, with no agent, wire or engine.

use std::hint::black_box;
use std::time::{Duration, Instant};

use qualm_common::detector::{Bank, Sample};
use qualm_common::model::preset::Preset;
use qualm_common::time::Span;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::measure::{header, row};
use crate::{Options, support};

const NODES: u64 = 100;

pub fn run(options: &Options) {
    let seconds = if options.quick { 300 } else { 3_600 };
    let folder = tempfile::tempdir().unwrap();
    let (file, log) = (folder.path().join("s.toml"), folder.path().join("s.qlog"));
    let scenario = format!(
        "duration = '{seconds}s'\n[[nodes]]\nname = 'n{{1..{NODES}}}'\n\
         delay = '2ms'\njitter = '500us'\nloss = 0.001\nlatency = '100us'"
    );
    std::fs::write(&file, scenario).unwrap();
    let floor = detectors_alone(seconds * 10).as_secs_f64();
    header(&[
        "100 nodes at 10 Hz, all detectors",
        "Beats",
        "Time",
        "Times real time",
        "Times the floor",
    ]);
    let report = |what: &str, beats: u64, took: f64| {
        row(&[
            what.to_owned(),
            beats.to_string(),
            format!("{took:.2} s"),
            format!("{:.0}", seconds as f64 / took),
            format!("{:.1}", took / floor),
        ]);
    };
    report("Floor: the detectors alone", NODES * seconds * 10, floor);
    for (what, flags) in [
        ("`qualm run`", vec![]),
        (
            "`qualm run --record`",
            vec!["--record", support::text(&log)],
        ),
    ] {
        let began = Instant::now();
        let args = [vec!["run", support::text(&file), "--json"], flags].concat();
        let played = support::run(&args).succeeded();
        let took = began.elapsed().as_secs_f64();
        let played = played.json();
        let nodes = played["status"]["nodes"].as_array().unwrap().iter();
        let beats = nodes.filter_map(|node| node["beats"].as_u64()).sum();
        report(&format!("{what}, {seconds} simulated seconds"), beats, took);
    }
}

fn detectors_alone(rounds: u64) -> Duration {
    let preset = Preset::Default;
    let bank = Bank::new(&preset.settings().detectors, preset.interval());
    let mut banks = vec![bank; NODES as usize];
    let mut dice = ChaCha8Rng::seed_from_u64(1);
    let began = Instant::now();
    for _ in 0..rounds {
        for bank in &mut banks {
            let gap = Span::from_micros(dice.random_range(99_000..101_000));
            bank.learn(&Sample::new(gap));
            black_box(bank.timeout(0));
        }
    }
    began.elapsed()
}
