//! The released routes, JSON fields and metrics of running monitors and hubs are still there.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, UdpSocket};
use std::sync::mpsc::{self, Receiver};

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::json_lines;
use super::lists::{Lines, assert_listed, assert_soon_listed, fields, subject};
use crate::alerts::webhook::Webhook;
use crate::cluster::tools::{connect, request};
use crate::support::{Finished, Running, Server, idle_process, wait_for, wait_until};

const ANY_PORT: &str = "127.0.0.1:0";
const TOKEN: &str = "the-token-of-this-test";

/// `nfd` reaches its cap at its first mistake, which makes the node unfit. `lafd` times round trips.
const CONFIG: &str = "
detectors = ['timeout:after=700ms', 'nfd:threshold=3x,max=4x', 'lafd']
groups = [{ name = 'db', detector = 'timeout:after=700ms', subsets = [
  { name = 'all', threshold = 2, members = ['db-1', 'db-2'] },
] }]
http = { operator_token_file = 'token', token_file = 'token' }
metrics = { detectors = true, node_labels = ['rack'] }
";

struct Cluster {
    monitor: Server,
    hub: Server,
    folder: TempDir,
    _target: TcpListener,
}

impl Cluster {
    /// Only the hub alerts, with `alerts` as the body of that table.
    fn start(alerts: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let write = |name: &str, content: &str| fs::write(folder.path().join(name), content);
        write("token", TOKEN).unwrap();
        let target = TcpListener::bind(ANY_PORT).unwrap();
        let address = target.local_addr().unwrap();
        let targets = format!("targets = [{{ name = 'site', address = 'tcp://{address}' }}]");
        write("monitor.toml", &format!("{CONFIG}{targets}")).unwrap();
        write("hub.toml", &format!("{CONFIG}[alerts]\n{alerts}")).unwrap();
        let start = |role: &str, more: [&str; 2]| {
            let config = format!("{role}.toml");
            let mut command = subject(&[role, "--http", ANY_PORT, "--config", &config]);
            Server::start(command.args(more).current_dir(folder.path()))
        };
        let monitor = start("monitor", ["--listen", ANY_PORT]);
        let hub = start("hub", ["--from", &monitor.url]);
        wait_until("the link", || hub.status()["sources"][0]["voting"] == true);
        Self {
            monitor,
            hub,
            folder,
            _target: target,
        }
    }

    fn servers(&self) -> [(&str, &Server); 2] {
        [("monitor", &self.monitor), ("hub", &self.hub)]
    }

    fn agent(&self, name: &str, more: &[&str]) -> Running {
        let mut command = subject(&["agent", "--allow-faults", "--label", "rack=r7"]);
        command.args(["--name", name, "--monitor", &self.monitor.udp]);
        Running::start(command.args(more))
    }

    fn wait_for_state(&self, node: &str, state: &str) {
        self.monitor.wait_for_state(node, state);
        self.hub.wait_for_state(node, state);
    }
}

/// Gives the status code and the body.
fn post(server: &Server, command: &Value) -> (String, Value) {
    let head = format!("POST /v1/commands HTTP/1.0\r\nAuthorization: Bearer {TOKEN}");
    let body = json!({"command": command, "origin": "a test"});
    let answer = request(server, &head, &body.to_string());
    let body = answer.split_once("\r\n\r\n").unwrap().1;
    (answer[9..12].to_owned(), json_lines(body).remove(0))
}

#[track_caller]
fn obey(server: &Server, command: Value) {
    let (code, answer) = post(server, &command);
    assert_eq!(code, "200", "{command}: {answer}");
    assert!(answer["done"].is_string(), "{command}: {answer}");
}

fn inject(node: &str, kind: Value) -> Value {
    json!({"inject": {"node": node, "fault": {"kind": kind, "length": "5m"}}})
}

/// The lines of an answer that may never end, with those of its head first.
fn open(server: &Server, path: &str) -> Receiver<String> {
    let (mut stream, (sender, lines)) = (connect(server), mpsc::channel());
    // HTTP/1.0 keeps the body from being cut into chunks.
    write!(stream, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
    std::thread::spawn(move || {
        let mut lines = BufReader::new(stream).lines().map_while(Result::ok);
        lines.try_for_each(|line| sender.send(line))
    });
    lines
}

/// The JSON on each line that has come since the last look and starts with `lead`.
fn documents(stream: &Receiver<String>, lead: &str) -> Vec<Value> {
    let parse = |line: String| serde_json::from_str(line.strip_prefix(lead)?).ok();
    stream.try_iter().filter_map(parse).collect()
}

fn get(server: &Server, path: &str) -> Value {
    serde_json::from_str(&server.get(path)).unwrap()
}

/// Each metric with its type, and with the names of its labels.
fn series(page: &str) -> Lines {
    let describe = |line: &str| {
        if let Some(comment) = line.strip_prefix('#') {
            return Some(comment.strip_prefix(" TYPE ")?.replace(' ', " is a "));
        }
        let sample = line.rsplit_once(' ')?.0;
        // Values lie between quotes, and none here holds a quote.
        Some(
            sample
                .split('"')
                .step_by(2)
                .collect::<String>()
                .replace('=', ""),
        )
    };
    page.lines().filter_map(describe).collect()
}

#[test]
fn every_route_and_posted_command_is_still_served() {
    let cluster = Cluster::start("");
    let _agent = cluster.agent("db-1", &[]);
    cluster.wait_for_state("db-1", "up");
    for (role, server) in cluster.servers() {
        let paths = "/v1/status /v1/status?brief=true /v1/node?name=db-1&window=10s /v1/fleet \
            /v1/review /v1/recent /v1/ping /v1/events /v1/events?after=start /v1/link \
            /v1/link?from=1-1 /metrics /healthz /v1/node /absent /v1/recording \
            /v1/status?notable=true&also=db-1 /v1/excerpt?node=db-1";
        let describe = |path| {
            let lines = open(server, path).into_iter();
            let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            let kind = head.iter().find_map(|l| l.strip_prefix("content-type: "));
            let kind = kind.unwrap_or_default().split(';').next().unwrap();
            format!("GET {path} gives {} {kind}", &head[0][9..12])
        };
        assert_listed("routes", paths.split(' ').map(describe).collect());
        let brief = get(server, "/v1/status?brief=true");
        assert!(brief["nodes"][0]["detectors"][0].is_null(), "{role}");

        for command in [
            inject("db-1", json!({"delay": "1ms"})),
            json!({"recover": {"node": "db-1"}}),
            json!({"recover": {"node": null}}),
            json!({"reset": {"node": "db-1"}}),
            json!({"maintain": {"node": "db-1", "length": "1h"}}),
            json!({"set_threshold": {"group": "db", "subset": 0, "threshold": "50%"}}),
            json!({"set_factor": {"group": "db", "node": "db-1", "factor": "2"}}),
        ] {
            obey(server, command);
        }
        let mut gone = cluster.agent(role, &[]);
        cluster.wait_for_state(role, "up");
        gone.stop(Signal::SIGTERM);
        cluster.wait_for_state(role, "left");
        obey(server, json!({"forget": {"node": role}}));
        let (code, refusal) = post(server, &json!({"reset": {"node": "absent"}}));
        assert!(code == "422" && refusal["error"].is_string(), "{refusal}");
    }
}

/// Gives the cluster a history in which the optional fields and series apply to some node.
fn cause_trouble(cluster: &Cluster) -> [Running; 6] {
    let monitor = &cluster.monitor;
    let relaying = cluster.agent("db-1", &["--relay", ANY_PORT]);
    let names = ["db-2", "lossy", "twin", "victim"];
    let [flapping, lossy, twin, victim] = names.map(|name| cluster.agent(name, &[]));
    for name in names.into_iter().chain(["db-1"]) {
        cluster.wait_for_state(name, "up");
    }
    let other_twin = cluster.agent("twin", &[]);
    let relay = wait_for("the relay", || {
        let log = relaying.stderr();
        let rest = log.split_once("relay listening on ")?.1;
        rest.split_whitespace().next().map(str::to_owned)
    });
    let application = UdpSocket::bind(ANY_PORT).unwrap();
    application.send_to(b"orders:1|c", relay).unwrap();
    for kind in [
        json!({"delay": "1ms"}),
        json!({"jitter": "1ms"}),
        json!({"loss": 0.01}),
        json!({"partition": 1}),
    ] {
        obey(monitor, inject("lossy", kind));
    }
    for _ in 0..3 {
        flapping.signal(Signal::SIGSTOP);
        cluster.wait_for_state("db-2", "down");
        flapping.signal(Signal::SIGCONT);
        cluster.wait_for_state("db-2", "up");
    }
    obey(monitor, inject("db-1", json!("pause")));
    cluster.wait_for_state("db-1", "down");
    obey(monitor, json!({"recover": {"node": "db-1"}}));
    cluster.wait_for_state("db-1", "up");
    // An outage has a label only if its hosts go down together.
    obey(monitor, inject("victim", json!("crash")));
    obey(monitor, inject("db-2", json!("crash")));
    obey(
        monitor,
        json!({"maintain": {"node": "lossy", "length": "1h"}}),
    );
    cluster.wait_for_state("db-2", "down");
    cluster.wait_for_state("twin", "conflict");
    wait_until("the lazy figures", || {
        cluster.hub.node("db-1")["lazy"].is_object()
    });
    [relaying, flapping, lossy, twin, other_twin, victim]
}

/// Adds hosts of the mesh: one whose services fail and suffer a real fault, and one that keeps restarting.
fn trouble_services(cluster: &Cluster) -> [Running; 3] {
    let (monitor, process) = (&cluster.monitor, idle_process());
    let store = format!("--service=store=pid:{}", process.id());
    let mesh = ["--mesh-listen", ANY_PORT];
    let services = [
        "--allow-real-faults=process",
        "--service=cache=exec:false",
        "--service=store=exec:true",
        &store,
    ];
    let host = cluster.agent("host-1", &[&mesh[..], &services].concat());
    let restarting = cluster.agent("host-2", &mesh);
    cluster.wait_for_state("host-1/store", "up");
    cluster.wait_for_state("host-1/cache", "down");
    monitor.wait_for_real_faults("host-1");
    let pause = json!({"kind": "pause", "length": "5m"});
    let order = json!({"nodes": ["host-1/store"], "fault": pause, "to": [], "force": true});
    obey(monitor, json!({"inject_real": order}));
    cluster.wait_for_state("host-1/store", "down");
    cluster.wait_for_state("host-2", "up");
    for restarts in 1..=3 {
        let crash = json!({"kind": "crash", "length": "10ms"});
        obey(
            monitor,
            json!({"inject": {"node": "host-2", "fault": crash}}),
        );
        wait_until("a restart", || {
            monitor.node("host-2")["restarts"] == restarts
        });
    }
    wait_until("the symptom and the paths", || {
        let (hub, node) = (&cluster.hub, cluster.hub.node("host-2"));
        node["degraded"][0].is_string() && hub.status()["mesh"]["matrix"].is_object()
    });
    [host, restarting, process]
}

#[test]
fn every_json_field_and_metric_of_a_monitor_and_a_hub_is_still_there() {
    let [webhook, alertmanager] = [0, 0].map(Webhook::start);
    let cluster = Cluster::start(&format!(
        "{}alertmanager = '{}'\ncommand = ['sh', '-c', 'env >> variables']
        hold_down = '100ms'\nbatch = '10ms'\nmax_batch = 1\ndamping = '1ms'",
        webhook.setting(),
        alertmanager.url
    ));
    let follow = |(_, server)| open(server, "/v1/events?after=start");
    let streams = cluster.servers().map(follow);
    let _agents = cause_trouble(&cluster);
    let _hosts = trouble_services(&cluster);

    for (index, (role, server)) in cluster.servers().into_iter().enumerate() {
        let list = |name| format!("{role}/{name}");
        assert_soon_listed(&list("metrics"), || series(&server.get("/metrics")));
        assert_soon_listed(&list("status"), || fields([server.status()]));
        assert_soon_listed(&list("status"), || {
            let mut status = subject(&["status", "--json", "--url", &server.url]);
            fields([Finished::of(&mut status).json()])
        });
        assert_soon_listed(&list("node"), || {
            let detail = |name| get(server, &format!("/v1/node?name={name}"));
            fields(["db-1", "db-2", "lossy", "twin", "host-1/store"].map(detail))
        });
        for name in ["fleet", "review"] {
            assert_soon_listed(&list(name), || {
                fields([get(server, &format!("/v1/{name}"))])
            });
        }
        let events = list("events");
        assert_soon_listed(&events, || fields(server.events()));
        assert_soon_listed(&events, || fields(documents(&streams[index], "data: ")));
        assert_soon_listed(&events, || {
            fields(get(server, "/v1/recent").as_array().unwrap().clone())
        });
    }

    let wait_for_alert = |name| wait_until(name, || !webhook.alerts(name, "firing").is_empty());
    webhook.wait_for("victim", "QualmNodeDown", "firing");
    webhook.wait_for("twin", "QualmNodeConflict", "firing");
    wait_for_alert("QualmGroupUntrusted");
    cluster.monitor.process.signal(Signal::SIGKILL);
    wait_for_alert("QualmMonitorLost");
    wait_for_alert("QualmBlind");
    assert_soon_listed("hub/status-with-a-lost-monitor", || {
        let mut lines = fields([cluster.hub.status()]);
        lines.retain(|line| line.starts_with("$.sources") || line.contains(".warnings"));
        lines
    });
    assert_soon_listed("alerts/webhook", || fields(webhook.bodies()));
    assert_soon_listed("alerts/alertmanager", || fields(alertmanager.bodies()));
    assert_soon_listed("alerts/command", || {
        let variables = fs::read_to_string(cluster.folder.path().join("variables"));
        let variables = variables.unwrap_or_default();
        let names = variables.lines().filter_map(|line| line.split('=').next());
        let ours = names.filter(|name| name.starts_with("QUALM_ALERT_"));
        ours.map(str::to_owned).collect()
    });
}

#[test]
fn every_json_field_of_a_game_day_is_still_there() {
    let cluster = Cluster::start("");
    let _agent = cluster.agent("web-1", &[]);
    cluster.wait_for_state("web-1", "up");
    let script = "duration = '500ms'
        faults = [{ at = '0s', node = 'web-1', kind = 'delay', value = '1ms', for = '100ms' }]
        expect = [{ node = 'web-1', state = 'left' }]";
    fs::write(cluster.folder.path().join("day.toml"), script).unwrap();
    let mut play = subject(&["run", "day.toml", "--json", "--token-file", "token"]);
    play.args(["--url", &cluster.monitor.url]);
    let mut lines = fields([Finished::of(play.current_dir(cluster.folder.path())).json()]);
    // The status and the scorecards have lists of their own.
    lines.retain(|line| !line.starts_with("$.status.") && !line.starts_with("$.faults[]."));
    assert_listed("game-day", lines);
}

#[test]
fn every_json_field_of_the_swarm_is_still_there() {
    let monitor = Server::monitor(&[]);
    let mut swarm = subject(&["swarm", "--nodes", "1", "--crash", "swarm-1@100ms"]);
    let swarm = Running::start(swarm.args(["--monitor", &monitor.udp]));
    let (_, line) = wait_for("the crash", || swarm.timed_lines().pop());
    assert_listed("swarm", fields(json_lines(&line)));
}
