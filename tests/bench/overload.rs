//! A monitor that cannot keep up, and one that is flooded by a stranger. Needs `taskset`.

use std::net::{SocketAddr, UdpSocket};
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use qualm_common::protocol::auth::ClusterKey;
use qualm_common::protocol::sender::{Config, Sender, Sink};
use qualm_common::time::{Moment, Span};

use crate::Options;
use crate::measure::{cpu_percent, header, row};
use crate::monitor::Fleet;
use crate::support::{Finished, Running, wait_until};

fn pin(pid: u32, core: &str) {
    Finished::of(Command::new("taskset").args(["-a", "-p", "-c", core, &pid.to_string()]))
        .succeeded();
}

/// Runs `trouble`, which gives what it did, and reports how the monitor took it.
fn report(fleet: &Fleet, nodes: usize, trouble: impl FnOnce() -> String) {
    let started = Instant::now();
    let what = trouble();
    let ended = Instant::now();
    wait_until("the monitor to recover", || {
        let status = fleet.monitor.status();
        let up = status["nodes"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|node| node["state"] == "up");
        status["monitor"]["blind"] == false && up.count() == nodes
    });
    let recovery = ended.elapsed();
    let own = &fleet.monitor.status()["monitor"];
    let said = ["stall", "blind", "warning"]
        .into_iter()
        .filter(|event| fleet.told(event, started) > 0);
    row(&[
        what,
        own["dropped"].to_string(),
        own["rejected"].to_string(),
        said.map(|event| format!("`{event}`"))
            .collect::<Vec<_>>()
            .join(", "),
        fleet.told("down", started).to_string(),
        format!("{:.1}", recovery.as_secs_f64()),
    ]);
}

/// One core cannot send twice what another reads, so busy loops leave the monitor half of what it needs.
fn starve(length: Duration) {
    let fleet = Fleet::new("");
    let (swarm, pid) = (fleet.swarm(10_000, &[]), fleet.monitor.process.id());
    pin(pid, "0");
    pin(swarm.id(), "1");
    sleep(Duration::from_secs(4));
    let [needs] = cpu_percent([pid], Duration::from_secs(2));
    report(&fleet, 10_000, || {
        let spin = || {
            Running::start(Command::new("taskset").args([
                "-c",
                "0",
                "sh",
                "-c",
                "while :; do :; done",
            ]))
        };
        let _rivals: Vec<_> = (1..(200.0 / needs).ceil().min(64.0) as usize)
            .map(|_| spin())
            .collect();
        let [gets] = cpu_percent([pid], length);
        format!("10,000 nodes, on {gets:.0}% of a core where it needs {needs:.0}%")
    });
}

#[derive(Default)]
struct Tap(Vec<Vec<u8>>);

impl Sink for Tap {
    fn send(&mut self, _to: SocketAddr, datagram: &[u8]) {
        self.0.push(datagram.to_vec());
    }
}

/// Well-formed, but under another cluster's key, so that each costs the monitor a key derivation.
fn knocks_of_strangers(monitor: SocketAddr) -> Vec<Vec<u8>> {
    let (key, mut tap) = (ClusterKey::from_bytes(rand::random()), Tap::default());
    for number in 0..256 {
        let mut config = Config::new(
            format!("stranger-{number}").parse().unwrap(),
            Span::from_millis(100),
        );
        config.key = Some(key.node_key(&config.name));
        let mut sender = Sender::new(config, rand::random(), Moment::ZERO);
        sender.set_monitors(Moment::ZERO, &[monitor]);
        sender.wake(Moment::ZERO, &mut tap);
    }
    tap.0
}

fn flood(length: Duration) {
    let fleet = Fleet::new("");
    let _swarm = fleet.swarm(1_000, &[]);
    let monitor = fleet.monitor.udp.parse().unwrap();
    let (socket, knocks) = (
        UdpSocket::bind("127.0.0.1:0").unwrap(),
        knocks_of_strangers(monitor),
    );
    sleep(Duration::from_secs(3));
    report(&fleet, 1_000, || {
        let started = Instant::now();
        let barrage = knocks
            .iter()
            .cycle()
            .take_while(|_| started.elapsed() < length);
        let sent = barrage
            .filter(|knock| socket.send_to(knock, monitor).is_ok())
            .count();
        format!(
            "1,000 nodes, and {:.0} forged datagrams a second",
            sent as f64 / length.as_secs_f64()
        )
    });
}

pub fn run(options: &Options) {
    let length = Duration::from_secs(if options.quick { 3 } else { 15 });
    header(&[
        "Load",
        "Dropped",
        "Rejected",
        "It said",
        "False `down`",
        "All `up` again after, s",
    ]);
    starve(length);
    flood(length);
}
