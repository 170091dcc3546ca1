//! Credentials stay out of evidence, and text stays off the network.

use std::fs;
use std::net::UdpSocket;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nix::sys::signal::Signal;
use qualm_common::protocol::auth::ClusterKey;
use qualm_common::protocol::wire::{Frame, Kind};
use tempfile::tempdir;

use super::PATIENT;
use super::relay::{Backend, word_after};
use crate::alerts::Setup;
use crate::alerts::webhook::Webhook;
use crate::support::{Running, Server, agent, qualm, run, text, wait_until};

/// Stands between one agent and its monitor, and keeps every datagram of both directions.
struct Tap {
    address: String,
    seen: Arc<Mutex<Vec<Vec<u8>>>>,
}

impl Tap {
    fn before(monitor: &Server) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket
            .set_read_timeout(Some(Duration::from_millis(100)))
            .unwrap();
        let tap = Self {
            address: socket.local_addr().unwrap().to_string(),
            seen: Arc::default(),
        };
        let seen = Arc::downgrade(&tap.seen);
        let monitor = monitor.udp.parse().unwrap();
        std::thread::spawn(move || {
            let mut agent = None;
            let mut buffer = [0; 2_048];
            while let Some(seen) = seen.upgrade() {
                let Ok((length, from)) = socket.recv_from(&mut buffer) else {
                    continue;
                };
                seen.lock().unwrap().push(buffer[..length].to_vec());
                let to = if from == monitor {
                    agent.unwrap()
                } else {
                    agent = Some(from);
                    monitor
                };
                socket.send_to(&buffer[..length], to).unwrap();
            }
        });
        tap
    }

    fn has_seen(&self, kind: Kind) -> bool {
        let seen = self.seen.lock().unwrap();
        seen.iter()
            .any(|datagram| Frame::read(datagram).unwrap().kind == kind)
    }
}

#[test]
fn with_keys_no_text_and_no_relayed_data_crosses_the_network_in_clear() {
    let folder = tempdir().unwrap();
    let [cluster_file, node_file] = ["cluster", "node"].map(|name| folder.path().join(name));
    let cluster = ClusterKey::from_bytes([1; 32]);
    let node = cluster.node_key(&"marker-host".parse().unwrap());
    fs::write(&cluster_file, cluster.to_text()).unwrap();
    fs::write(&node_file, node.to_text()).unwrap();
    let backend = Backend::new();
    let monitor = backend.monitor(&["--key-file", text(&cluster_file)]);
    let tap = Tap::before(&monitor);
    let host = Running::start(
        qualm(&["agent", "--name", "marker-host", "--monitor", &tap.address])
            .args(["--key-file", text(&node_file), "--check-every", "50ms"])
            .args(["--label", "marker-rack=marker-7", "--relay", "127.0.0.1:0"])
            .arg("--service=marker-db=exec:sh -c 'echo marker-evidence; exit 1'"),
    );

    let detail = monitor.wait_for_diagnosis("marker-host/marker-db", "down", "failing");
    assert_eq!(detail, "sh: exit status 1: marker-evidence");
    assert_eq!(
        monitor.node("marker-host")["labels"]["marker-rack"],
        "marker-7"
    );
    let application = UdpSocket::bind("127.0.0.1:0").unwrap();
    application
        .connect(word_after(&host, "relay listening on "))
        .unwrap();
    let pass_on = |payload: String| {
        application.send(payload.as_bytes()).unwrap();
        assert_eq!(backend.next(), payload.as_bytes());
    };
    pass_on("marker-piece".repeat(1_000));
    pass_on("marker-data".repeat(100));
    wait_until("stamped data", || {
        pass_on("marker-stamped:1|c".into());
        tap.has_seen(Kind::Stamped)
    });

    for kind in [
        Kind::Knock,
        Kind::Join,
        Kind::Conditions,
        Kind::Data,
        Kind::Piece,
    ] {
        assert!(tap.has_seen(kind), "no {kind:?}");
    }
    for datagram in tap.seen.lock().unwrap().iter() {
        let shown = String::from_utf8_lossy(datagram);
        assert!(!shown.contains("marker"), "{shown:?}");
    }
}

#[test]
fn a_checks_last_line_is_paged_and_its_password_reaches_nothing() {
    let folder = tempdir().unwrap();
    let recording = folder.path().join("session.qlog");
    let hook = Webhook::start(0);
    let mut monitor = Server::monitor(&[&PATIENT[..], &["--record", text(&recording)]].concat());
    let hub = Setup::alerting(&hook.setting()).hub(&[&monitor]);
    let check = "s=exec:sh -c 'echo Traceback; seq 200000; echo Error: postgres://u:hunter2@db refused >&2; echo; exit 1'";
    let host = agent(
        "h",
        &monitor,
        &["--service", check, "--check-timeout", "30s"],
    );

    let evidence = "sh: exit status 1: Traceback ... Error: postgres://***@db refused";
    let page = hook.wait_for("h/s", "QualmNodeDown", "firing");
    assert_eq!(page["summary"], format!("h/s is failing: {evidence}"));
    let mut outputs = vec![page.to_string(), host.stderr()];
    for server in [&monitor, &hub] {
        outputs.extend(["/v1/status", "/metrics"].map(|path| server.get(path)));
        outputs.push(format!("{:?}", server.events()));
    }
    monitor.process.stop(Signal::SIGTERM);
    let export = run(&["export", text(&recording), "--format", "jsonl"]).succeeded();
    assert!(export.stdout.contains(evidence));
    outputs.push(export.stdout);
    for output in outputs {
        assert!(!output.contains("hunter2"), "{output}");
    }
}

#[test]
fn an_embedded_agent_removes_credentials_before_it_cuts_its_evidence() {
    let monitor = Server::monitor(&PATIENT);
    let builder = qualm_agent::Builder::new("app").monitor(&monitor.udp);
    let agent = builder.start().unwrap();
    let error = format!("amqp://u:{}@mq refused token=abc", "z".repeat(500));
    agent.report_health("queue", Err(&error)).unwrap();
    assert_eq!(
        monitor.wait_for_diagnosis("app/queue", "down", "failing"),
        "amqp://***@mq refused token=***"
    );
}

#[test]
fn a_command_that_cannot_start_is_quoted_without_its_password() {
    let command = "psql postgres://u:hunter2@db";
    let monitor = Server::monitor(&PATIENT);
    run(&[
        "agent",
        "--monitor",
        &monitor.udp,
        "--run",
        "db",
        "--",
        command,
    ])
    .refused(&["cannot start psql postgres://***@db"]);
}
