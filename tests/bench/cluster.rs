//! The first experiment of Gillen et al. on real sockets: 1,020 senders at 45 Hz, each to two
//! monitors, under two hubs, with a threshold of 50 ms.
//!
//! A crash has reached a hub when this process has read the hub's `down` line. The floor is the
//! same time at a monitor.

use std::collections::HashMap;
use std::thread::sleep;
use std::time::{Duration, Instant, SystemTime};

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::Options;
use crate::measure::{header, quantile, row};
use crate::support::{Running, Server, qualm, text};

/// 128 crashes in ten rounds. The period is no multiple of the interval, so every phase is hit.
const SWARM: &str = "swarm --nodes 1020 --interval 22.222ms --realtime --crash-after 2s \
    --crash-every 97ms --crash-count 1,2,5,1,10,1,2,5,1,100 --crash-for 400ms";
const SETTLING: Duration = Duration::from_secs(2);
/// A `down` that is stamped within this of a crash tells of that crash.
const OUTAGE_MS: f64 = 400.0;
/// Stamps are in whole milliseconds.
const ROUNDING_MS: f64 = 2.0;

#[derive(Clone, Copy, PartialEq)]
enum Mishap {
    None,
    MonitorKilled,
    MonitorFrozen,
    HubKilled,
    HubFrozen,
}

const RUNS: [(&str, Mishap); 5] = [
    ("undisturbed", Mishap::None),
    ("a monitor killed", Mishap::MonitorKilled),
    ("a monitor frozen twice for 1 s", Mishap::MonitorFrozen),
    ("a hub killed", Mishap::HubKilled),
    ("a hub frozen twice for 1 s", Mishap::HubFrozen),
];

/// Each node's crashes, in milliseconds since the Unix epoch.
type Crashes = HashMap<String, Vec<f64>>;

#[derive(Default)]
struct Score {
    delays_ms: Vec<f64>,
    missed: usize,
    false_alarms: usize,
}

fn unix_ms(at: Instant) -> f64 {
    let (elapsed, now) = (at.elapsed(), SystemTime::UNIX_EPOCH.elapsed().unwrap());
    (now - elapsed).as_secs_f64() * 1e3
}

fn lines(process: &Running) -> impl Iterator<Item = (f64, Value)> {
    let lines = process.timed_lines().into_iter();
    // A process that is killed may leave half a line.
    lines.filter_map(|(at, line)| Some((unix_ms(at), serde_json::from_str(&line).ok()?)))
}

fn crashes_of(swarm: &Running) -> Crashes {
    let mut crashes = Crashes::new();
    for (_, line) in lines(swarm).filter(|(_, line)| line["event"] == "crash") {
        let node = crashes.entry(line["node"].as_str().unwrap().to_owned());
        node.or_default().push(line["unix_ms"].as_f64().unwrap());
    }
    crashes
}

/// Crashes after `end_ms` are left out, since the swarm may have said goodbye before they were told.
fn score(server: &Server, crashes: &Crashes, end_ms: f64) -> Score {
    let (mut score, mut untold) = (Score::default(), crashes.clone());
    for (read_ms, event) in lines(&server.process) {
        let kind = event["event"].as_str().unwrap();
        let stamp: jiff::Timestamp = event["time"].as_str().unwrap().parse().unwrap();
        let stamp_ms = stamp.as_millisecond() as f64;
        if !["down", "unknown", "conflict"].contains(&kind) || stamp_ms > end_ms + OUTAGE_MS {
            continue;
        }
        let own = untold
            .entry(event["node"].as_str().unwrap().to_owned())
            .or_default();
        let explains = |crash_ms: &f64| (-ROUNDING_MS..OUTAGE_MS).contains(&(stamp_ms - crash_ms));
        match own
            .iter()
            .position(explains)
            .filter(|_| kind == "down")
            .map(|at| own.remove(at))
        {
            Some(crash_ms) if crash_ms <= end_ms => score.delays_ms.push(read_ms - crash_ms),
            Some(_) => {}
            None => score.false_alarms += 1,
        }
    }
    score.missed = untold
        .values()
        .flatten()
        .filter(|&&ms| ms <= end_ms)
        .count();
    score
}

fn disturb(mishap: Mishap, monitor: &Running, hub: &Running, length: Duration) {
    let victim = match mishap {
        Mishap::None => return sleep(length),
        Mishap::MonitorKilled | Mishap::MonitorFrozen => monitor,
        Mishap::HubKilled | Mishap::HubFrozen => hub,
    };
    if matches!(mishap, Mishap::MonitorKilled | Mishap::HubKilled) {
        sleep(length / 2);
        victim.signal(Signal::SIGKILL);
        return sleep(length / 2);
    }
    let frozen = Duration::from_secs(1);
    let between = length.saturating_sub(frozen * 2) / 3;
    for _ in 0..2 {
        sleep(between);
        victim.signal(Signal::SIGSTOP);
        sleep(frozen);
        victim.signal(Signal::SIGCONT);
    }
    sleep(between);
}

/// Gives the table's cells, and the swarm's own account of how late it ran.
fn experiment(mishap: Mishap, length: Duration, key_file: &str) -> (Vec<String>, String) {
    let monitors = [(); 2]
        .map(|()| Server::monitor(&["--preset", "fast", "--realtime", "--key-file", key_file]));
    let hubs = [(); 2].map(|()| Server::hub(&monitors.each_ref(), &["--realtime"]));
    let mut swarm = qualm(&SWARM.split_whitespace().collect::<Vec<_>>());
    swarm.args([
        "--key-file",
        key_file,
        "--monitor",
        &monitors[0].udp,
        &monitors[1].udp,
    ]);
    let mut swarm = Running::start(&mut swarm);
    sleep(SETTLING);
    disturb(mishap, &monitors[0].process, &hubs[0].process, length);
    let end_ms = unix_ms(Instant::now());
    sleep(Duration::from_millis(OUTAGE_MS as u64));
    swarm.stop(Signal::SIGTERM);

    let crashes = crashes_of(&swarm);
    let [first, mut all] = hubs.each_ref().map(|hub| score(hub, &crashes, end_ms));
    all.false_alarms += first.false_alarms;
    // A dead hub tells nothing. A frozen one must tell everything, but cannot do so on time.
    if mishap != Mishap::HubKilled {
        all.missed += first.missed;
    }
    if !matches!(mishap, Mishap::HubKilled | Mishap::HubFrozen) {
        all.delays_ms.extend(first.delays_ms);
    }
    let floor = quantile(&score(&monitors[1], &crashes, end_ms).delays_ms, 0.99);
    let [p50, p99, max] = [0.5, 0.99, 1.0].map(|share| quantile(&all.delays_ms, share));
    let counts = [
        crashes
            .values()
            .flatten()
            .filter(|&&ms| ms <= end_ms)
            .count(),
        all.missed,
        all.false_alarms,
        all.delays_ms.iter().filter(|&&ms| ms >= 100.0).count(),
    ];
    let cells = counts.iter().map(usize::to_string);
    let cells = cells.chain([p50, p99, max, floor].map(|ms| format!("{ms:.1}")));
    let cells = cells.chain([format!("{:.2}", p99 / floor)]);
    (cells.collect(), swarm.stderr())
}

pub fn run(options: &Options) {
    let keys = tempfile::tempdir().unwrap();
    crate::support::run(&["init", text(keys.path())]).succeeded();
    let key_file = keys.path().join("cluster.key");
    header(&[
        "Run",
        "Crashes",
        "Missed",
        "False alarms",
        "100 ms or more",
        "p50 ms",
        "p99 ms",
        "Max ms",
        "p99 at a monitor",
        "p99 ÷ that",
    ]);
    let mut accounts = Vec::new();
    for &(title, mishap) in &RUNS[..if options.quick { 3 } else { RUNS.len() }] {
        let seconds = match (options.quick, mishap) {
            (true, _) => 3,
            (false, Mishap::None) => 38,
            (false, _) => 10,
        };
        let (cells, account) = experiment(mishap, Duration::from_secs(seconds), text(&key_file));
        row(&[vec![title.to_owned()], cells].concat());
        accounts.push(format!(
            "- {title}: {}",
            account.trim().replace("qualm: ", "")
        ));
    }
    println!("\nThe swarm's own account:\n\n{}", accounts.join("\n"));
}
