//! Outages that a receiver or a hub was away for, and pages that are too large for a receiver.

use std::collections::BTreeSet;

use nix::sys::signal::Signal;
use serde_json::Value;

use super::webhook::Webhook;
use super::{Setup, warns};
use crate::support::{Running, Server, agent, project, qualm, run, text, wait_for, wait_until};

const NOTICE: &str = "QualmOutagesMissed";
const GROUP: &str = "[[groups]]\nname = 'db'\nsubsets = [{threshold = 1, members = 'db-1'}]";

/// Stops the agent until it has been down at the monitor for twice the hold-down.
fn pause(node: &Running, monitor: &Server) {
    node.signal(Signal::SIGSTOP);
    wait_until("a lasting outage", || {
        let status = monitor.node("db-1");
        status["state"] == "down" && status["state_ms"].as_f64() > Some(1_000.0)
    });
}

fn resume(node: &Running, monitor: &Server) {
    node.signal(Signal::SIGCONT);
    monitor.wait_for_state("db-1", "up");
}

fn subject(outage: &Value) -> Option<&str> {
    outage["node"].as_str().or(outage["group"].as_str())
}

/// Waits for a notice, and gives the nodes and groups that it lists.
fn noticed(hook: &Webhook) -> Vec<String> {
    let notice = wait_for("a notice", || hook.alerts(NOTICE, "firing").pop());
    let missed = notice["missed"].as_array().unwrap().iter();
    let names = missed.filter_map(subject);
    names.map(str::to_owned).collect()
}

fn downs(server: &Server) -> Vec<Value> {
    let answer = run(&["why", &server.url, "--down", "--json"]).json();
    answer["incidents"].as_array().unwrap().clone()
}

#[track_caller]
fn assert_agree(hub: &Server, monitor: &Server, outages: usize) {
    let assert_near = |ours: &Value, theirs: &Value| {
        let apart_ms = (ours.as_f64().unwrap() - theirs.as_f64().unwrap()).abs();
        assert!(apart_ms < 1_000.0, "{ours} is not {theirs}");
    };
    let [ours, theirs] = [hub, monitor].map(downs);
    assert_eq!([ours.len(), theirs.len()], [outages; 2], "{ours:#?}");
    for (ours, theirs) in ours.iter().zip(&theirs) {
        assert_near(&ours["silence_ms"], &theirs["silence_ms"]);
    }
    let [ours, theirs] =
        [hub, monitor].map(|server| run(&["uptime", &server.url, "--json"]).json());
    assert_eq!(ours["nodes"][0]["outages"], outages, "{ours}");
    assert_near(&ours["nodes"][0]["down_ms"], &theirs["nodes"][0]["down_ms"]);
}

struct Cluster {
    hook: Webhook,
    setup: Setup,
    monitor: Server,
    node: Running,
}

impl Cluster {
    fn start() -> (Self, Server) {
        let hook = Webhook::start(0);
        let monitor = Setup::alerting("").monitor();
        let cluster = Self {
            setup: Setup::alerting(&(hook.setting() + GROUP)),
            node: agent("db-1", &monitor, &[]),
            hook,
            monitor,
        };
        cluster.monitor.wait_for_state("db-1", "up");
        let hub = cluster.hub();
        hub.wait_for_state("db-1", "up");
        // This writes out the history so far.
        downs(&hub);
        (cluster, hub)
    }

    fn hub(&self) -> Server {
        let [config, state] = ["qualm.toml", "state"].map(|name| self.setup.file(name));
        let flags = ["--config", text(&config), "--state-dir", text(&state)];
        Server::hub(&[&self.monitor], &flags)
    }

    fn outage(&self) {
        pause(&self.node, &self.monitor);
        resume(&self.node, &self.monitor);
    }
}

fn wait_for_fill(hub: &Server) {
    wait_until("the history to be filled", || {
        hub.process.stderr().contains("filled the history")
    });
}

#[test]
fn each_lasting_outage_that_was_missed_is_in_a_notice() {
    let scenario = project("tests/alerts/missed-outages.toml");
    let report = run(&["run", text(&scenario), "--json"]).succeeded().json();
    let pages = report["pages"].as_array().unwrap().iter();
    let notices = pages.filter_map(|page| page["alert"]["missed"].as_array());
    let names: Vec<_> = notices.flatten().filter_map(subject).collect();
    assert_eq!(names, ["late", "n5", "n1", "n2", "n3"]);
}

#[test]
fn a_webhook_that_was_away_is_told_what_it_missed_after_a_restart() {
    let hook = Webhook::start(0);
    hook.refuse(Some("503 -\r\nconnection: close\r\n\r\n"));
    let setup = Setup::alerting(&(hook.setting() + "retries = 0\nbatch = '0s'"));
    let [config, state] = ["qualm.toml", "state"].map(|name| setup.file(name));
    let start = || Server::monitor(&["--config", text(&config), "--state-dir", text(&state)]);
    let mut monitor = start();
    let mut node = agent("db-1", &monitor, &[]);
    monitor.wait_for_state("db-1", "up");
    pause(&node, &monitor);
    wait_until("the refusal", || warns(&monitor, "503"));
    resume(&node, &monitor);
    node.stop(Signal::SIGTERM);
    wait_until("the outage to be saved", || {
        let saved = std::fs::read_to_string(state.join("alerts.json"));
        saved.is_ok_and(|saved| saved.contains("missed"))
    });

    monitor.process.stop(Signal::SIGKILL);
    hook.refuse(None);
    let _monitor = start();
    assert_eq!(noticed(&hook), ["db-1"]);
    assert_eq!(hook.requests(), 1);
}

#[test]
fn a_frozen_hub_tells_of_the_outage_that_it_slept_through() {
    let (cluster, hub) = Cluster::start();
    hub.process.signal(Signal::SIGSTOP);
    cluster.outage();
    hub.process.signal(Signal::SIGCONT);
    assert_eq!(noticed(&cluster.hook), ["db", "db-1"]);
    assert_agree(&hub, &cluster.monitor, 1);
}

#[test]
fn a_killed_hub_fills_its_history_and_tells_once_of_the_outage_that_it_missed() {
    let (cluster, mut hub) = Cluster::start();
    hub.process.stop(Signal::SIGKILL);
    cluster.outage();
    // This run ends before its monitor can answer.
    cluster.monitor.process.signal(Signal::SIGSTOP);
    cluster.hub().process.stop(Signal::SIGKILL);
    cluster.monitor.process.signal(Signal::SIGCONT);

    let mut hub = cluster.hub();
    assert_eq!(noticed(&cluster.hook), ["db", "db-1"]);
    assert_agree(&hub, &cluster.monitor, 1);
    let uptime = run(&["uptime", &hub.url, "--json"]).json();
    assert_eq!(uptime["groups"][0]["outages"], 1, "{uptime}");

    hub.process.stop(Signal::SIGTERM);
    let hub = cluster.hub();
    wait_for_fill(&hub);
    assert_agree(&hub, &cluster.monitor, 1);
    // A page shows that any second notice would have come by now.
    pause(&cluster.node, &cluster.monitor);
    cluster.hook.wait_for("db-1", "QualmNodeDown", "firing");
    assert_eq!(cluster.hook.alerts(NOTICE, "firing").len(), 1);
}

#[test]
fn outages_that_span_either_end_of_a_hubs_absence_are_whole_and_paged_as_usual() {
    let (cluster, mut hub) = Cluster::start();
    let is_told = |status, count| cluster.hook.alerts("QualmNodeDown", status).len() == count;
    pause(&cluster.node, &cluster.monitor);
    wait_until("the first page", || is_told("firing", 1));
    hub.process.stop(Signal::SIGTERM);
    resume(&cluster.node, &cluster.monitor);
    let mut hub = cluster.hub();
    wait_for_fill(&hub);
    wait_until("its resolution", || is_told("resolved", 1));

    hub.process.stop(Signal::SIGTERM);
    pause(&cluster.node, &cluster.monitor);
    let hub = cluster.hub();
    wait_for_fill(&hub);
    wait_until("the second page", || is_told("firing", 2));
    resume(&cluster.node, &cluster.monitor);
    wait_until("its resolution", || is_told("resolved", 2));
    assert_agree(&hub, &cluster.monitor, 2);
    assert_eq!(cluster.hook.alerts(NOTICE, "firing"), [] as [Value; 0]);
}

#[test]
fn a_webhook_that_limits_its_requests_gets_every_page() {
    let hook = Webhook::start(0);
    hook.limit_to(8_000);
    let setup = Setup::alerting(&hook.setting());
    let monitor = setup.monitor();
    let mut swarm = qualm(&["swarm", "--nodes", "100", "--interval", "500ms"]);
    let swarm = Running::start(swarm.args(["--monitor", &monitor.udp]));
    wait_until("all to be up", || {
        let metrics = monitor.get("/metrics");
        metrics.contains("qualm_nodes{state=\"up\"} 100")
    });

    drop(swarm);
    wait_until("all to be told", || {
        let alerts = hook.alerts("QualmNodeDown", "firing");
        let nodes = alerts.iter().map(|alert| alert["node"].to_string());
        nodes.collect::<BTreeSet<_>>().len() == 100
    });
    assert_eq!(hook.alerts("QualmNodeDown", "firing").len(), 100);
}
