//! What each detector costs: beside two φ crates, at three windows, and as a monitor runs them.

use std::cell::Cell;
use std::hint::black_box;
use std::rc::Rc;
use std::time::{Duration, Instant};

use phi_accrual_failure_detector::{Clock, Detector as _, UnsyncDetector};
use qualm_common::detector::{Bank, Detector, Sample, Spec};
use qualm_common::model::preset::Preset;
use qualm_common::time::Span;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::Options;
use crate::measure::{header, resident_kib, row};

const INTERVAL: Span = Span::from_millis(100);
const WINDOWS: [usize; 3] = [100, 1_000, 10_000];
const NODES: usize = 10_000;

pub fn run(options: &Options) {
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let count = if options.quick { 50_000 } else { 500_000 };
    let gaps: Vec<u64> = (0..count)
        .map(|_| random.random_range(95_000..105_000))
        .collect();
    beside_peers(&gaps);
    println!();
    by_window(&gaps);
    println!();
    whole_fleet(&gaps, if options.quick { 300 } else { 1_100 });
}

/// The fastest of five passes, since noise only ever adds.
fn nanos_each(gaps: &[u64], mut call: impl FnMut(u64)) -> f64 {
    let pass = |_| {
        let started = Instant::now();
        gaps.iter().for_each(|&gap| call(black_box(gap)));
        started.elapsed().as_nanos() as f64 / gaps.len() as f64
    };
    (0..5).map(pass).fold(f64::MAX, f64::min)
}

/// From 3 standard deviations early to 10 late.
fn silence(gap: u64) -> u64 {
    4 * gap - 290_000
}

/// Nanoseconds to learn a beat and give the new timeout, and to give a level.
fn costs(spec: &str, gaps: &[u64]) -> [f64; 2] {
    let mut detector = Detector::new(&spec.parse().unwrap(), INTERVAL);
    let is_pull = detector.is_pull();
    let beat = nanos_each(gaps, |gap| {
        if is_pull {
            detector.round_trip(Span::from_micros(gap))
        } else {
            detector.learn(&Sample::new(Span::from_micros(gap)))
        }
        black_box(detector.timeout());
    });
    let query = nanos_each(gaps, |gap| {
        black_box(black_box(&detector).level(Span::from_micros(silence(gap))));
    });
    [beat, query]
}

/// Spares the peer the cost of reading a clock, which ours does not pay either.
struct Virtual(Rc<Cell<u64>>);

impl Clock for Virtual {
    type Timestamp = u64;

    fn timestamp(&self) -> u64 {
        self.0.get()
    }

    fn elapsed(before: &u64, after: &u64) -> Duration {
        Duration::from_micros(after - before)
    }
}

fn accrual_crate(gaps: &[u64]) -> [f64; 2] {
    let now = Rc::new(Cell::new(0));
    let peer = UnsyncDetector::builder()
        .max_sample_size(1_000)
        .min_std_deviation(Duration::from_millis(1))
        .acceptable_heartbeat_pause(Duration::ZERO)
        .first_heartbeat_estimate(INTERVAL.into())
        .clock(Virtual(Rc::clone(&now)))
        .build()
        .unwrap();
    let beat = nanos_each(gaps, |gap| {
        now.set(now.get() + gap);
        black_box(&peer).heartbeat();
    });
    let last = now.get();
    let query = nanos_each(gaps, |gap| {
        now.set(last + silence(gap));
        black_box(black_box(&peer).phi());
    });
    [beat, query]
}

fn running_sums_crate(gaps: &[u64]) -> [f64; 2] {
    let mut peer = phi_detector::PingWindow::new(INTERVAL.into());
    let beat = nanos_each(gaps, |gap| {
        black_box(&mut peer).add_ping(Duration::from_micros(gap));
    });
    let query = nanos_each(gaps, |gap| {
        let silence = Duration::from_micros(silence(gap));
        black_box(black_box(&peer).normal_dist().phi(silence));
    });
    [beat, query]
}

fn beside_peers(gaps: &[u64]) {
    header(&["φ", "Heartbeat", "Query", "qualm's ÷ this"]);
    let ours = costs("phi", gaps);
    for (name, [beat, query]) in [
        ("qualm `phi`, window 1,000", ours),
        ("`phi-accrual-failure-detector`", accrual_crate(gaps)),
        ("`phi-detector`, no window", running_sums_crate(gaps)),
    ] {
        row(&[
            name.to_owned(),
            format!("{beat:.1} ns"),
            format!("{query:.1} ns"),
            format!("{:.2}, {:.2}", ours[0] / beat, ours[1] / query),
        ]);
    }
}

fn by_window(gaps: &[u64]) {
    header(&["Beat, query (ns)", "Window 100", "1,000", "10,000"]);
    for name in Spec::names() {
        let cell = |spec: &str| {
            let [beat, query] = costs(spec, gaps);
            format!("{beat:.1}, {query:.1}")
        };
        let windowed = WINDOWS.map(|window| format!("{name}:window={window}"));
        let cells = match windowed[0].parse::<Spec>() {
            Ok(_) => windowed.map(|spec| cell(&spec)),
            Err(_) => [cell(name), "no window".to_owned(), "no window".to_owned()],
        };
        row(&[&[format!("`{name}`")], &cells[..]].concat());
    }
}

/// Each beat finds its node's detectors gone from the cache.
fn whole_fleet(gaps: &[u64], warm_rounds: usize) {
    header(&["10,000 nodes", "A beat", "A node"]);
    let bare: Vec<Spec> = Spec::names().map(|name| name.parse().unwrap()).collect();
    // Both fleets stay alive, so that the second cannot reuse the first one's pages.
    let mut fleets = Vec::new();
    for (name, specs) in [
        ("the default preset", Preset::Default.settings().detectors),
        ("all ten on their own defaults", bare),
    ] {
        let before = resident_kib(std::process::id());
        let mut banks = vec![Bank::new(&specs, INTERVAL); NODES];
        let mut samples = gaps
            .iter()
            .cycle()
            .map(|&g| Sample::new(Span::from_micros(g)));
        let warm = samples.by_ref().take(warm_rounds).collect::<Vec<_>>();
        for bank in &mut banks {
            warm.iter().for_each(|sample| bank.learn(sample));
        }
        let (started, rounds) = (Instant::now(), 64);
        for (turn, sample) in samples.take(rounds * NODES).enumerate() {
            // Nodes do not beat in the order in which they lie in memory.
            banks[turn * 7_919 % NODES].learn(&sample);
        }
        let nanos = started.elapsed().as_nanos() / (rounds * NODES) as u128;
        let kib = (resident_kib(std::process::id()) - before) / NODES as f64;
        row(&[
            name.to_owned(),
            format!("{nanos} ns"),
            format!("{kib:.1} KiB"),
        ]);
        fleets.push(banks);
    }
}
