//! A week on virtual time, and half an hour on real sockets with every core kept busy.

use std::fmt::Write;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::Options;
use crate::kill::time_kill;
use crate::measure::{header, quantile, resident_kib, row};
use crate::monitor::Fleet;
use crate::support::{Running, qualm, text};

/// Resident MiB at each quarter of the run.
fn quarters(samples: &[f64]) -> String {
    let at = |quarter: usize| {
        format!(
            "{:.1}",
            samples[(samples.len() * quarter / 4).max(1) - 1] / 1_024.0
        )
    };
    [1, 2, 3, 4].map(at).join(", ")
}

fn week_scenario(hours: u64) -> String {
    let mut text = format!("duration = '{hours}h'\n[[nodes]]\nname = 'n{{1..4}}'\n");
    text.push_str(
        "delay = '2ms'\njitter = '1ms'\nloss = 0.005\nstalls = { every = '10m', for = '50ms' }\n",
    );
    let faults = [
        "'crash'",
        "'stop'",
        "'jitter'\nvalue = '80ms'",
        "'partition'",
        "'pause'",
    ];
    for (hour, kind) in (0..hours).zip(faults.iter().cycle()) {
        let when = format!("at = '{hour}h10m'\nfor = '20s'\nstagger = '1m'");
        writeln!(text, "[[faults]]\nnode = '*'\n{when}\nkind = {kind}").unwrap();
    }
    text
}

fn virtual_week(hours: u64) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, week_scenario(hours)).unwrap();
    let mut run = Running::start(&mut qualm(&["run", "--json", text(file.path())]));
    let mut memory = Vec::new();
    while !run.has_exited() {
        memory.extend(crate::measure::resident_kib_if_alive(run.id()));
        sleep(Duration::from_millis(50));
    }
    assert!(run.wait().success(), "{}", run.stderr());
    // The last moments are spent on writing the report.
    memory.truncate((memory.len() * 49 / 50).max(1));
    let report: String = run
        .timed_lines()
        .into_iter()
        .map(|(_, line)| line)
        .collect();
    let verdict = &serde_json::from_str::<Value>(&report).unwrap()["verdict"];
    let [found, missed, wrong] =
        ["detected", "missed", "mistakes"].map(|key| verdict[key].to_string());
    row(&[
        format!("{hours} virtual hours, 4 nodes"),
        found,
        missed,
        wrong,
        quarters(&memory),
    ]);
}

/// Counts the swarm's crashes that the monitor reported, and those that it did not.
fn swarm_crashes(fleet: &Fleet, swarm: &Running, until: Instant) -> (usize, usize) {
    let parsed = |process: &Running, event: &str| -> Vec<(Instant, Value)> {
        let lines = process.timed_lines().into_iter();
        let events = lines.map(|(at, line)| (at, serde_json::from_str::<Value>(&line).unwrap()));
        events
            .filter(|(_, e)| e["event"] == event)
            .map(|(at, e)| (at, e["node"].clone()))
            .collect()
    };
    let (mut crashes, downs) = (
        parsed(swarm, "crash"),
        parsed(&fleet.monitor.process, "down"),
    );
    crashes.retain(|(at, _)| *at < until);
    let is_reported = |(crashed, node): &&(Instant, Value)| {
        let soon = *crashed..*crashed + Duration::from_secs(3);
        downs
            .iter()
            .any(|(at, down)| down == node && soon.contains(at))
    };
    let reported = crashes.iter().filter(is_reported).count();
    (reported, crashes.len() - reported)
}

fn real_sockets(length: Duration) {
    let fleet = Fleet::new("forget_after = '30s'");
    let _healthy: Vec<_> = (0..8)
        .map(|index| fleet.agent(&format!("healthy-{index}")))
        .collect();
    let crashing = [
        "--crash-every",
        "2s",
        "--crash-count",
        "1,1,10",
        "--crash-for",
        "3s",
        "--allow-faults",
    ];
    let swarm = fleet.swarm(200, &crashing);
    let (started, mut kills, mut memory) = (Instant::now(), Vec::new(), Vec::new());
    while started.elapsed() < length {
        let round = kills.len();
        let _passers_by = fleet.swarm(20, &["--prefix", &format!("round{round}"), "--for", "5s"]);
        let mut victim = fleet.agent("victim");
        // The node may be crashed just now, and then refuses.
        let node = format!("swarm-{}", round % 200 + 1);
        crate::support::run(&[
            "inject",
            &node,
            "jitter",
            "50ms",
            "--for",
            "5s",
            "--url",
            &fleet.monitor.url,
        ]);
        sleep(Duration::from_secs(9));
        kills.push(time_kill(
            &mut victim,
            &[&fleet.monitor.process],
            ["\"event\":\"down\"", "\"victim\""],
        ));
        memory.push(resident_kib(fleet.monitor.process.id()));
    }
    let (found, missed) = swarm_crashes(&fleet, &swarm, Instant::now() - Duration::from_secs(3));
    let wrong = fleet.monitor.status()["nodes"]
        .as_array()
        .unwrap()
        .iter()
        .filter_map(|n| n["mistakes"].as_u64())
        .sum::<u64>();
    let what = format!(
        "{} real minutes, 229 nodes, cores saturated",
        length.as_secs() / 60
    );
    row(&[
        what,
        (found + kills.len()).to_string(),
        missed.to_string(),
        wrong.to_string(),
        quarters(&memory),
    ]);
    let healthy_downs: usize = (0..8)
        .map(|i| fleet.monitor.count("down", &format!("healthy-{i}")))
        .sum();
    let [median, slowest] = [0.5, 1.0].map(|share| quantile(&kills, share));
    println!(
        "\nThe 8 healthy agent processes went down {healthy_downs} times. {} real `kill -9`s took \
         {median:.0} ms at the median and {slowest:.0} ms at most.",
        kills.len()
    );
}

fn with_every_core_busy(work: impl FnOnce()) {
    struct Done<'a>(&'a AtomicBool);
    impl Drop for Done<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().unwrap().get() {
            scope.spawn(|| {
                while !done.load(Relaxed) {
                    std::hint::black_box(())
                }
            });
        }
        let _also_on_a_panic = Done(&done);
        work();
    });
}

pub fn run(options: &Options) {
    let (hours, seconds) = if options.quick { (2, 15) } else { (168, 1_800) };
    header(&[
        "Run",
        "Failures found",
        "Missed",
        "False `down`",
        "MiB at each quarter",
    ]);
    virtual_week(hours);
    with_every_core_busy(|| real_sockets(Duration::from_secs(seconds)));
}
