//! What a frame costs, how soon a key shows, and what an open console costs beside a bare monitor.

use std::time::{Duration, Instant};

use crate::Options;
use crate::frames::time_frames;
use crate::measure::{cpu_percent, header, quantile, row};
use crate::pty::Pty;
use crate::support::{self, Running, Server};

const SIZE: (u16, u16) = (200, 50);
const VIEWS: [(&str, &str); 8] = [
    ("nodes", "1"),
    ("nodes, by label and loss", "bsss"),
    ("heat map", "v"),
    ("curves", "2"),
    ("latency", "3"),
    ("groups", "4"),
    ("scores", "5"),
    ("why", "6"),
];

pub fn run(options: &Options) {
    frames(if options.quick { 30 } else { 300 });
    keys(if options.quick { 40 } else { 400 });
    cost(Duration::from_secs(if options.quick { 3 } else { 30 }));
}

fn millis(times: &[Duration], share: f64) -> String {
    let millis: Vec<f64> = times.iter().map(|time| time.as_secs_f64() * 1e3).collect();
    format!("{:.2}", quantile(&millis, share))
}

fn frames(repeats: usize) {
    println!("A whole frame at 200×50, in ms. The floor is the same view of 50 nodes.\n");
    header(&[
        "View",
        "10,000 nodes, p50",
        "p99",
        "50 nodes, p50",
        "Sorting a new status, p50",
    ]);
    for (view, keys) in VIEWS {
        let [large, small] = [10_000, 50].map(|n| time_frames(n, keys, SIZE, repeats).unwrap());
        row(&[
            view.to_owned(),
            millis(&large.frames, 0.5),
            millis(&large.frames, 0.99),
            millis(&small.frames, 0.5),
            millis(&large.intake, 0.5),
        ]);
    }
}

fn swarm(nodes: usize, monitor: &str) -> Running {
    let nodes = nodes.to_string();
    let args = [
        "swarm",
        "--nodes",
        &nodes,
        "--monitor",
        monitor,
        "--for",
        "2m",
    ];
    Running::start(&mut support::qualm(&args))
}

/// `qualm watch` on a swarm that beats ten times a second.
fn watch(nodes: usize) -> (Pty, Running) {
    let args = ["watch", "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"];
    let pty = Pty::start(&support::qualm(&args), SIZE.0, SIZE.1);
    pty.wait_for(&["--monitor 127.0.0.1:"]);
    let text = pty.text();
    let mut words = text
        .split_whitespace()
        .skip_while(|&word| word != "--monitor");
    let swarm = swarm(nodes, words.nth(1).unwrap());
    pty.wait_for(&[&format!("Nodes {nodes}")]);
    (pty, swarm)
}

fn keys(presses: usize) {
    println!("\nFrom a key to its effect on the screen of a real `qualm watch`, in ms.\n");
    header(&["Nodes", "p50", "p99", "max"]);
    for nodes in [50, 10_000] {
        let (mut pty, _swarm) = watch(nodes);
        // Each key brings up words that the screen before it did not hold.
        let effects = [
            ("2", "Timeouts"),
            ("4", "No groups"),
            ("v", "Heat map"),
            ("v", "NOTES"),
        ];
        let mut times = Vec::new();
        for (key, appears) in effects.into_iter().cycle().take(presses) {
            // Out of step with the console's own polling.
            std::thread::sleep(Duration::from_millis(37));
            let pressed = Instant::now();
            pty.send(key);
            pty.wait_for(&[appears]);
            times.push(pressed.elapsed());
        }
        let figures = [0.5, 0.99, 1.0].map(|share| millis(&times, share));
        row(&[&[nodes.to_string()], &figures[..]].concat());
    }
}

fn cost(over: Duration) {
    let (pty, _watched) = watch(50);
    let monitor = Server::monitor(&[]);
    let _monitored = swarm(50, &monitor.udp);
    // Until the charts are full.
    std::thread::sleep(over);
    let [watch, bare] = cpu_percent([pty.id(), monitor.process.id()], over / 2);
    println!("\nPer cent of a core with 50 nodes.\n");
    header(&["`watch` at 200×50", "`monitor`", "Ratio"]);
    row(&[watch, bare, watch / bare].map(|figure| format!("{figure:.2}")));
}
