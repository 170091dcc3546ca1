//! The tokenless server on loopback, and `qualm status`.

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::net::TcpStream;

use nix::sys::signal::Signal;

use super::tools::{EventStream, PATIENT, address, agent_of, connect, order, request};
use crate::support::{self, QUALM, Server, text, wait_until};

#[test]
fn status_shows_each_node_and_exits_with_one_on_trouble() {
    let monitor = Server::monitor(&PATIENT);
    assert!(
        order(&monitor, &["status"])
            .succeeded()
            .stdout
            .contains("no nodes yet")
    );
    let agent = agent_of("数据 1", &[&monitor]);
    let status = order(&monitor, &["status", "--json"]).succeeded().json();
    assert_eq!(status["nodes"][0]["detectors"][0]["spec"], PATIENT[1]);
    agent.signal(Signal::SIGKILL);
    monitor.wait_for_state("数据 1", "down");
    let status = order(&monitor, &["status"]);
    assert_eq!(status.code, Some(1));
    assert!(status.stdout.contains("数据 1  down"), "{status:?}");
    assert_eq!(monitor.get("/healthz"), "ok\n");
}

#[test]
fn a_client_says_what_is_wrong_with_its_address() {
    let monitor = Server::monitor(&[]);
    let status = |url: &str| support::run(&["status", "--url", url]);
    status("ftp://x").refused(&["not a URL"]);
    status(&format!("{}/elsewhere", monitor.url)).refused(&["no such path"]);
    status(&monitor.url.replace("http", "https")).refused(&["plain http"]);
}

#[test]
fn beyond_loopback_it_will_not_start_bare() {
    let args = ["monitor", "--listen", "127.0.0.1:0", "--http", "0.0.0.0:0"];
    support::run(&args).refused(&["TLS", "tokens", "--insecure"]);
}

#[test]
fn a_web_page_cannot_read_loopback_under_its_own_name() {
    let monitor = Server::monitor(&[]);
    for (headers, code) in [
        ("Host: localhost:7466", "200"),
        ("Host: [::1]", "200"),
        ("Host: rebound.example", "403"),
        ("Host: localhost.example:7466", "403"),
        ("Host: localhost\r\nOrigin: http://page.example", "403"),
    ] {
        for path in ["/v1/status", "/metrics"] {
            let answer = request(&monitor, &format!("GET {path} HTTP/1.1\r\n{headers}"), "");
            assert_eq!(&answer[9..12], code, "{path} with {headers}");
        }
    }
}

#[test]
fn events_resume_where_they_left_off() {
    let monitor = Server::monitor(&PATIENT);
    let mut first = EventStream::open(&monitor, "");
    let _agent = agent_of("n", &[&monitor]);
    let (seen, _) = first.next("up");
    drop(first);
    for length in ["1h", "2h"] {
        order(&monitor, &["maintain", "n", "--for", length]).succeeded();
    }
    let mut second = EventStream::open(&monitor, &format!("Last-Event-ID: {seen}\r\n"));
    let (seen, event) = second.next("maintenance");
    assert!(event["detail"].as_str().unwrap().ends_with("1h"));
    let mut third = EventStream::open(&monitor, &format!("Last-Event-ID: {seen}\r\n"));
    assert_eq!(third.next("maintenance"), second.next("maintenance"));

    let mut stranger = EventStream::open(&monitor, "Last-Event-ID: 0-900\r\n");
    assert_eq!(stranger.field("event: ").unwrap(), "gap");
    assert_eq!(stranger.next("up").1["node"], "n");
}

#[test]
fn a_reader_that_saw_only_the_greeting_resumes_from_there() {
    let monitor = Server::monitor(&PATIENT);
    let mut greeted = EventStream::open(&monitor, "");
    assert_eq!(greeted.field("x-accel-buffering: ").unwrap(), "no");
    let seen = greeted.field("id: ").unwrap();
    drop(greeted);
    let _agent = agent_of("n", &[&monitor]);
    monitor.wait_for_state("n", "up");
    let mut resumed = EventStream::open(&monitor, &format!("Last-Event-ID: {seen}\r\n"));
    assert_eq!(resumed.field(": ").unwrap(), "qualm");
    assert_eq!(resumed.next("up").1["node"], "n");
}

#[test]
fn connections_and_heads_past_the_limits_are_refused_and_the_server_goes_on() {
    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("qualm.toml");
    std::fs::write(&config, "[http]\nmax_connections = 3").unwrap();
    let monitor = Server::monitor(&["--config", text(&config)]);
    let health = || request(&monitor, "GET /healthz HTTP/1.1", "");
    let idle = [(); 3].map(|()| connect(&monitor));
    assert!(health().ends_with("ok\n"));
    assert!(request(&monitor, "GET /v1/events HTTP/1.1", "").contains("too many streams"));
    let crowd = [(); 80].map(|()| connect(&monitor));
    assert!(health().ends_with("ok\n"));
    drop((idle, crowd));
    wait_until("room for a reader", || reader(&monitor).is_some());
    let swollen = format!("GET /healthz HTTP/1.1\r\nPadding: {}", "x".repeat(40_000));
    assert!(!request(&monitor, &swollen, "").contains("200"));
    assert!(monitor.status()["monitor"]["shed"]["http_connections"].as_u64() > Some(0));
}

/// An open event stream, unless it is refused.
fn reader(server: &Server) -> Option<TcpStream> {
    let (mut stream, mut start) = (connect(server), [0; 12]);
    stream
        .write_all(b"GET /v1/events HTTP/1.0\r\n\r\n")
        .unwrap();
    stream.read_exact(&mut start).unwrap();
    start.ends_with(b"200").then_some(stream)
}

#[test]
fn readers_are_refused_before_descriptors_run_out() {
    let folder = tempfile::tempdir().unwrap();
    let [config, state, paged] =
        ["qualm.toml", "state", "paged"].map(|name| folder.path().join(name));
    std::fs::write(&config, format!("[alerts]\ncommand = ['touch', {paged:?}]")).unwrap();
    let mut command = support::shielded(
        "sh".as_ref(),
        &["-c", "ulimit -n 64 && exec \"$0\" \"$@\"", QUALM],
    );
    command.args([
        "monitor",
        "--listen",
        "127.0.0.1:0",
        "--http",
        "127.0.0.1:0",
    ]);
    command.args(["--config", text(&config), "--state-dir", text(&state)]);
    let monitor = Server::start(command.args(PATIENT));
    let readers: Vec<_> = (0..80).filter_map(|_| reader(&monitor)).collect();
    assert!((1..40).contains(&readers.len()));

    assert_eq!(monitor.get("/healthz"), "ok\n");
    let agent = agent_of("newcomer", &[&monitor]);
    let hub = Server::hub(&[&monitor], &[]);
    wait_until("the hub to have figures", || {
        hub.node("newcomer")["beats"].as_u64() > Some(0)
    });
    agent.signal(Signal::SIGKILL);
    hub.wait_for_state("newcomer", "down");
    wait_until("a page", || paged.exists());
    wait_until("the roster", || {
        std::fs::read_to_string(state.join("roster.json"))
            .is_ok_and(|text| text.contains("newcomer"))
    });
    assert!(!monitor.process.stderr().contains("Too many open files"));
}

#[test]
fn a_hubs_counters_never_fall() {
    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("hub.toml");
    let (mut first, second) = (Server::monitor(&PATIENT), Server::monitor(&PATIENT));
    let link_to = |urls: &[&String]| {
        std::fs::write(
            &config,
            format!("from = {urls:?}\nmetrics.detectors = true"),
        )
        .unwrap()
    };
    link_to(&[&first.url, &second.url]);
    let hub = Server::hub(&[], &["--config", text(&config)]);
    let agent = agent_of("n", &[&first, &second]);
    let mut highest = BTreeMap::<String, f64>::new();
    let mut scrape = |wanted: &str| {
        let page = hub.get("/metrics");
        let counters = page
            .lines()
            .filter(|line| line.starts_with("qualm") && line.contains("_total"));
        for (series, value) in counters.filter_map(|line| line.rsplit_once(' ')) {
            let value = value.parse().unwrap();
            let before = highest.insert(series.to_owned(), value);
            assert!(
                before <= Some(value),
                "{series} fell from {before:?} to {value}"
            );
        }
        highest.get(wanted).copied().unwrap_or(0.0)
    };
    agent.signal(Signal::SIGSTOP);
    hub.wait_for_state("n", "down");
    agent.signal(Signal::SIGCONT);
    wait_until("a mistake", || {
        scrape("qualm_node_mistakes_total{node=\"n\"}") > 0.0
    });
    let mut keeps_rising = || {
        let before = scrape("qualm_received_datagrams_total");
        wait_until("more datagrams", || {
            scrape("qualm_received_datagrams_total") > before + 20.0
        });
    };
    keeps_rising();

    first.process.stop(Signal::SIGKILL);
    let mut again = support::qualm(&["monitor", "--listen", &first.udp, "--http", address(&first)]);
    let first = Server::start(again.args(PATIENT));
    first.wait_for_state("n", "up");
    keeps_rising();
    link_to(&[&first.url]);
    hub.process.signal(Signal::SIGHUP);
    wait_until("the reload", || {
        hub.status()["sources"].as_array().unwrap().len() == 1
    });
    keeps_rising();
}
