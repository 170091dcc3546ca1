//! Random clusters under random faults, and a way to check something of many of them.

use std::fmt::Write;
use std::ops::Range;
use std::panic::{RefUnwindSafe, catch_unwind};

use qualm::internals::config::Config;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rayon::prelude::*;

/// Faults begin in this part of the scenario, in milliseconds.
const TROUBLE: Range<u64> = 4_000..34_000;
/// After the last fault has ended, the cluster has this long to settle.
const SETTLING_MS: u64 = 73_000;

struct Writer {
    rng: ChaCha8Rng,
    text: String,
    nodes: Vec<String>,
    monitors: Vec<String>,
    hubs: Vec<String>,
    has_lifelines: bool,
    has_services: bool,
    has_mesh: bool,
    /// The nodes are not expected, and are soon forgotten.
    forgets: bool,
    /// About how long a node must be silent to go down.
    timeout_ms: u64,
    last_end_ms: u64,
    commands: u64,
}

fn names(prefix: &str, count: usize) -> Vec<String> {
    (1..=count)
        .map(|number| format!("{prefix}-{number}"))
        .collect()
}

impl Writer {
    fn one_of<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.rng).unwrap().clone()
    }

    fn node(&mut self) -> String {
        self.one_of(&self.nodes.clone())
    }

    /// Sometimes all of them, since what happens to all at once is what redundancy does not cover.
    fn monitor(&mut self) -> String {
        self.one_of(&[&self.monitors[..], &["mon-*".to_owned()]].concat())
    }

    /// A key and a name, for a monitor or a hub.
    fn process(&mut self) -> String {
        if self.hubs.is_empty() || self.rng.random_bool(0.6) {
            format!("monitor = '{}'", self.monitor())
        } else {
            format!("hub = '{}'", self.one_of(&self.hubs.clone()))
        }
    }

    /// Short, near the timeout, or long: each finds other bugs.
    fn length_ms(&mut self) -> u64 {
        let range = [
            20..300,
            self.timeout_ms * 3 / 4..self.timeout_ms * 3 / 2,
            300..4_000,
            4_000..20_000,
        ];
        let range = self.one_of(&range);
        self.rng.random_range(range)
    }

    fn fault(&mut self, at_ms: u64, length_ms: u64, keys: &str) {
        self.last_end_ms = self.last_end_ms.max(at_ms + length_ms);
        let keys = keys.replace(", ", "\n");
        writeln!(
            self.text,
            "\n[[faults]]\nat = '{at_ms}ms'\nfor = '{length_ms}ms'\n{keys}"
        )
        .unwrap();
    }

    fn layout(&mut self) {
        let (delay, jitter) = self.one_of(&[(0, 0), (1, 200), (15, 2_000)]);
        let (loss, drift) = (
            self.one_of(&[0.0, 0.0, 0.002]),
            self.one_of(&[0, 0, -300, 300]),
        );
        let mut text = format!(
            "\n[[nodes]]\nname = {:?}\ndelay = '{delay}ms'\njitter = '{jitter}us'\nloss = {loss}\ndrift_ppm = {drift}\n",
            self.nodes
        );
        text += &format!("lifeline = {}\n", self.has_lifelines);
        text += &format!("mesh = {}\n", self.has_mesh);
        text += &format!("expected = {}\n", !self.forgets);
        if self.has_services {
            text += "services = ['etcd', 'web']\n\n[[groups]]\nname = 'etcd'\n";
            text += "subsets = [{ threshold = '60%', members = 'service=etcd' }]\n";
        }
        text += "\n[[groups]]\nname = 'all'\nsubsets = [{ threshold = '60%', members = 'db-*' }]\n";
        text += &format!("connected = {}\n", self.has_mesh);
        for name in &self.monitors {
            text += &format!(
                "\n[[monitors]]\nname = '{name}'\nstate = {}\n",
                self.rng.random_bool(0.8)
            );
        }
        for (index, name) in self.hubs.iter().enumerate() {
            let (state, delay) = (self.rng.random_bool(0.8), self.rng.random_range(0..4));
            text += &format!("\n[[hubs]]\nname = '{name}'\nstate = {state}\ndelay = '{delay}ms'\n");
            if index > 0 && self.rng.random() {
                text += "standby_for = 'hub-1'\n";
            }
        }
        text += "\n[[receivers]]\nname = 'webhook'\n\n[[receivers]]\nname = 'alertmanager'\nkind = 'alertmanager'\n";
        self.text += &text;
    }

    fn trouble(&mut self) {
        let (at, length) = (self.rng.random_range(TROUBLE), self.length_ms());
        match self
            .rng
            .random_range(0..if self.has_services { 20 } else { 14 })
        {
            14.. => {
                let (kind, node) = (self.one_of(&["crash", "pause", "fail"]), self.node());
                self.fault(
                    at,
                    length,
                    &format!("kind = '{kind}', node = '{node}/etcd'"),
                );
            }
            2 if self.has_lifelines => {
                let (kind, node) = (
                    self.one_of(&["partition", "partition", "reset"]),
                    self.node(),
                );
                self.fault(at, length, &format!("kind = '{kind}', node = '{node}'"));
            }
            0..=2 => {
                let (kind, node) = (
                    self.one_of(&["crash", "crash", "pause", "stop"]),
                    self.node(),
                );
                self.fault(at, length, &format!("kind = '{kind}', node = '{node}'"));
            }
            3 => {
                let process = self.process();
                self.fault(at, length, &format!("kind = 'stall', {process}"));
            }
            4 | 5 => self.restart(at, length),
            6 => self.repeated(at),
            7 => self.short_outage_under_a_stall(at),
            8..=10 => self.path_fault(at, length),
            11 => {
                let (receiver, length) = (
                    self.one_of(&["webhook", "alertmanager"]),
                    self.rng.random_range(1_000..80_000),
                );
                self.fault(
                    at,
                    length,
                    &format!("kind = 'away', receiver = '{receiver}'"),
                );
            }
            _ => self.commands(at),
        }
    }

    /// Trouble that is easily taken for health.
    fn deceit(&mut self) {
        let (at, node) = (self.rng.random_range(TROUBLE), self.node());
        let kind = self.one_of(&["crash", "fail"]);
        let on_service = format!("kind = '{kind}', node = '{node}/etcd'");
        match self
            .rng
            .random_range(0..if self.has_services { 6 } else { 2 })
        {
            0 => self.fault(at, 30_000, &format!("kind = 'stop', node = '{node}'")),
            1 => self.fault(at, 40_000, "kind = 'crash', node = 'db-[12]'"),
            // The service never starts.
            2 => {
                writeln!(
                    self.text,
                    "\n[[faults]]\nat = '0ms'\n{}",
                    on_service.replace(", ", "\n")
                )
                .unwrap();
            }
            // Its agent is stopped while it is dead.
            3 => {
                let (stop, length) = (at + self.rng.random_range(10..8_000), self.length_ms());
                self.fault(at, 30_000, &on_service);
                self.fault(stop, length, &format!("kind = 'stop', node = '{node}'"));
            }
            // It is in a crash loop.
            4 => {
                let (dead, alive) = (
                    self.rng.random_range(600..1_900),
                    self.rng.random_range(600..2_000),
                );
                for turn in 0..8 {
                    self.fault(at + turn * (dead + alive), dead, &on_service);
                }
            }
            // Every second or third check fails.
            _ => {
                let period = self.one_of(&[1_000, 1_500]);
                for turn in 0..24 {
                    self.fault(
                        at + turn * period,
                        500,
                        &format!("kind = 'fail', node = '{node}/web'"),
                    );
                }
            }
        }
    }

    fn restart(&mut self, at: u64, length: u64) {
        let (kind, process) = (self.one_of(&["crash", "crash", "stop"]), self.process());
        let loses = self.rng.random_bool(0.2);
        self.fault(
            at,
            length,
            &format!("kind = '{kind}', {process}, lose_state = {loses}"),
        );
    }

    /// Hiccups, or a crash loop.
    fn repeated(&mut self, at: u64) {
        let (kind, process) = (self.one_of(&["stall", "stall", "crash"]), self.process());
        let (length, between) = (
            self.rng.random_range(20..400),
            self.rng.random_range(300..3_000),
        );
        for turn in 0..self.rng.random_range(3..12) {
            self.fault(
                at + turn * (length + between),
                length,
                &format!("kind = '{kind}', {process}"),
            );
        }
    }

    fn short_outage_under_a_stall(&mut self, at: u64) {
        let (node, process) = (self.node(), self.process());
        let outage = self.timeout_ms + self.rng.random_range(0..self.timeout_ms);
        let stall = outage + self.rng.random_range(100..200);
        self.fault(at, stall, &format!("kind = 'stall', {process}"));
        self.fault(
            at + 100,
            outage,
            &format!("kind = 'pause', node = '{node}'"),
        );
    }

    fn path_fault(&mut self, at: u64, length: u64) {
        let near = if self.hubs.is_empty() || self.rng.random() {
            self.one_of(&[&self.nodes[..], &["db-*".to_owned()]].concat())
        } else {
            self.one_of(&self.hubs.clone())
        };
        let ends = [near, self.monitor()];
        self.fault_between(at, length, ends);
    }

    fn mesh_fault(&mut self) {
        let (at, length) = (self.rng.random_range(TROUBLE), self.length_ms());
        let one = self.node();
        let mut others = [
            &self.nodes[..],
            &["db-*".to_owned(), self.monitors[0].clone()],
        ]
        .concat();
        others.retain(|other| *other != one);
        let other = self.one_of(&others);
        self.fault_between(at, length, [one, other]);
    }

    fn fault_between(&mut self, at: u64, length: u64, mut ends: [String; 2]) {
        ends.rotate_left(self.rng.random_range(0..2));
        let kind = match self.rng.random_range(0..5) {
            0 => format!("'loss', value = {}", self.one_of(&[0.05, 0.3, 0.8])),
            1 => format!("'delay', value = '{}ms'", self.rng.random_range(5..1_500)),
            2 => format!("'queue', value = '{}ms'", self.rng.random_range(20..300)),
            _ => "'partition'".to_owned(),
        };
        let ([from, to], one_way) = (ends, self.rng.random::<bool>());
        self.fault(
            at,
            length,
            &format!("kind = {kind}, from = '{from}', to = '{to}', one_way = {one_way}"),
        );
    }

    fn commands(&mut self, at: u64) {
        let node = format!("node = '{}'", self.node());
        // No two have the same length, so that the invariant can tell their effects apart.
        let length = self.rng.random_range(1..25) * 1_000 + self.commands;
        let kind = self.one_of(&[
            "'crash'",
            "'pause'",
            "'partition'",
            "'delay'\nvalue = '300ms'",
        ]);
        let first = match self.rng.random_range(0..6) {
            0 => format!("'maintain'\n{node}\nfor = '{length}ms'"),
            1 => format!("'{}'\n{node}", self.one_of(&["reset", "forget"])),
            _ => format!("'inject'\n{node}\nkind = {kind}\nfor = '{length}ms'"),
        };
        let later = at + self.rng.random_range(0..12_000);
        let recovery = format!("'recover'\n{}", self.one_of(&[&node[..], &node, ""]));
        for (at, command) in [(at, first), (later, recovery)] {
            let via = self.one_of(&[&self.monitors[..], &self.hubs].concat());
            writeln!(
                self.text,
                "\n[[commands]]\nat = '{at}ms'\nvia = '{via}'\ncommand = {command}"
            )
            .unwrap();
            self.commands += 1;
        }
        // An order that was held up begins late.
        self.last_end_ms = self.last_end_ms.max(later).max(at + 20_000 + length);
    }
}

/// The text of the scenario that a seed stands for.
pub fn scenario(seed: u64) -> String {
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    // The verdicts are those of the presets. The detectors beside them would only cost time.
    let (settings, timeout_ms) = *[
        (
            "detectors = ['hazard:price=1000x,min=4.5x,max=9x', 'lafd:threshold=2,min=1.5x']",
            450,
        ),
        (
            "preset = 'wan'\ndetectors = 'hazard:price=100000x,min=20x,max=50x'",
            2_000,
        ),
        (
            "preset = 'fast'\ninterval = '100ms'\nkeep_alive = '100ms'",
            225,
        ),
        (
            "interval = '1s'\nkeep_alive = '250ms'\ndetectors = ['timeout:after=4.5x', 'lafd']",
            4_500,
        ),
    ]
    .choose(&mut rng)
    .unwrap();
    let nodes = rng.random_range(1..=3);
    let monitors = *[1, 2, 2, 2, 3].choose(&mut rng).unwrap();
    let hubs = *[0, 1, 1, 2, 2].choose(&mut rng).unwrap();
    let mut writer = Writer {
        nodes: names("db", nodes),
        monitors: names("mon", monitors),
        // An agent beats to two monitors, so with three only a hub sees every node.
        hubs: names("hub", if monitors > 2 { hubs.max(1) } else { hubs }),
        has_lifelines: rng.random_bool(0.6),
        has_services: rng.random(),
        has_mesh: nodes > 1 && rng.random_bool(0.6),
        forgets: rng.random_bool(0.3),
        rng,
        text: String::new(),
        timeout_ms,
        last_end_ms: TROUBLE.end,
        commands: 0,
    };
    writer.layout();
    if writer.rng.random_bool(0.6) {
        let (at, mut node) = (writer.rng.random_range(TROUBLE), writer.node());
        if writer.has_services && writer.rng.random() {
            node += "/etcd";
        }
        writeln!(
            writer.text,
            "\n[[faults]]\nat = '{at}ms'\nkind = 'crash'\nnode = '{node}'"
        )
        .unwrap();
    }
    for _ in 0..writer.rng.random_range(1..=8) {
        writer.trouble();
    }
    for _ in 0..writer.rng.random_range(1..=3) * u8::from(writer.has_mesh) {
        writer.mesh_fault();
    }
    for _ in 0..writer.rng.random_range(0..=2) {
        writer.deceit();
    }
    let forget_after = if writer.forgets { "15s" } else { "7d" };
    let (duration, tables) = (writer.last_end_ms + SETTLING_MS, writer.text);
    format!(
        "seed = {seed}\nduration = '{duration}ms'\ngrace = '10s'\nforget_after = '{forget_after}'\n{settings}\n\n[alerts]\nhold_down = '2s'\ndamping = '5s'\nresend = '5s'\n{tables}"
    )
}

/// `QUALM_SEEDS` gives the seeds, as a count or as `FIRST..END`.
fn seeds(usual_count: u64) -> Range<u64> {
    let Ok(given) = std::env::var("QUALM_SEEDS") else {
        return 0..usual_count;
    };
    let (first, end) = given.split_once("..").unwrap_or(("0", &given));
    let number = |text: &str| text.parse().expect("QUALM_SEEDS is a count, or FIRST..END");
    number(first)..number(end)
}

/// Checks the scenario of each seed, on all cores. If a check fails or panics, this panics with
/// the first such scenario.
pub fn check_seeds<T: Send>(
    usual_count: u64,
    check: impl Fn(&Config) -> Result<T, String> + Sync + RefUnwindSafe,
) -> Vec<T> {
    let check_seed = |seed| {
        let checked = catch_unwind(|| check(&super::parse(&scenario(seed))));
        let checked = checked.unwrap_or_else(|panic| {
            // What a thread of the shared pool prints goes to whichever test made the pool.
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let text = text.or(panic.downcast_ref::<&str>().copied());
            Err(format!("it panicked: {}", text.unwrap_or_default()))
        });
        checked.map_err(|why| (seed, why))
    };
    let results: Vec<_> = seeds(usual_count).into_par_iter().map(check_seed).collect();
    let failed: Vec<_> = results
        .iter()
        .filter_map(|result| result.as_ref().err())
        .collect();
    for (seed, why) in &failed {
        println!("seed {seed}: {why}");
    }
    if let Some((seed, _)) = failed.first() {
        panic!(
            "{} of {} seeds failed. QUALM_SEEDS={seed}..{} repeats the first, which is this scenario:\n\n{}",
            failed.len(),
            results.len(),
            seed + 1,
            scenario(*seed)
        );
    }
    results.into_iter().flatten().collect()
}
