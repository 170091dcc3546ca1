//! How exact a real delay is, and how much it carries. It needs root.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use crate::Options;
use crate::lab::{Host, Lab};
use crate::measure::{cpu_percent, header, quantile, row};
use crate::support::PATIENCE;
use crate::traffic::{echo, round_trips};

const STREAMS: usize = 4;

/// Gives megabits a second over a few TCP streams, and the share of a core that the process took.
fn throughput(lab: &Lab, agent: u32, length: Duration) -> (f64, f64) {
    let listener = lab.within(Host::SecondNode, || TcpListener::bind("0.0.0.0:0").unwrap());
    let to = Host::SecondNode.addresses(listener.local_addr().unwrap().port())[0];
    // The first half lets the windows open.
    let (counts_from, ends) = (Instant::now() + length, Instant::now() + length * 2);
    std::thread::scope(|scope| {
        let readers = [(); STREAMS].map(|()| {
            let mut writer = lab.within(Host::Node, || TcpStream::connect(to).unwrap());
            let mut reader = listener.accept().unwrap().0;
            scope.spawn(move || while writer.write_all(&[0; 1 << 16]).is_ok() {});
            scope.spawn(move || {
                let (mut buffer, mut bytes) = (vec![0; 1 << 18], 0);
                while Instant::now() < ends {
                    let read = reader.read(&mut buffer).unwrap();
                    bytes += if (counts_from..ends).contains(&Instant::now()) {
                        read
                    } else {
                        0
                    };
                }
                bytes
            })
        });
        std::thread::sleep(counts_from.saturating_duration_since(Instant::now()));
        let [cpu] = cpu_percent([agent], length);
        let bytes: usize = readers.into_iter().map(|it| it.join().unwrap()).sum();
        (bytes as f64 * 8e-6 / length.as_secs_f64(), cpu)
    })
}

pub fn run(options: &Options) {
    if !nix::unistd::geteuid().is_root() {
        return println!("Skipped, since network namespaces need root.");
    }
    let (count, seconds) = if options.quick { (100, 2) } else { (2_000, 8) };
    let lab = Lab::start("delay");
    let agent = lab.agent_on(Host::Node, "n", &["--allow-real-faults=network"]);
    let _peer = (
        lab.agent_on(Host::SecondNode, "peer", &[]),
        echo(&lab, Host::SecondNode, 9000),
    );
    lab.wait_for_real_faults("n");
    lab.wait_for("peer", "up", "");
    header(&[
        "Asked, ms",
        "Round trip, median ms",
        "p99",
        "Median less the floor and the delay",
        "TCP, Mbit/s",
        "÷ floor",
        "Agent, % of a core",
    ]);
    let mut floor = None;
    for asked in [0, 1, 20, 300] {
        if asked > 0 {
            lab.order(&format!(
                "inject n delay {asked}ms --for 5m --real --to peer"
            ))
            .succeeded();
        }
        let trips = round_trips(
            &lab,
            Host::Node,
            Host::SecondNode.addresses(9000)[0],
            count,
            PATIENCE,
        );
        let trips: Vec<_> = trips.iter().map(|it| it.as_secs_f64() * 1e3).collect();
        let (median, (megabits, cpu)) = (
            quantile(&trips, 0.5),
            throughput(&lab, agent.id(), Duration::from_secs(seconds)),
        );
        let (usual, most) = *floor.get_or_insert((median, megabits));
        row(&[
            if asked > 0 {
                asked.to_string()
            } else {
                "Floor: no fault".into()
            },
            format!("{median:.2}"),
            format!("{:.2}", quantile(&trips, 0.99)),
            format!("{:.2}", median - usual - f64::from(asked)),
            format!("{megabits:.0}"),
            format!("{:.3}", megabits / most),
            format!("{cpu:.0}"),
        ]);
    }
}
