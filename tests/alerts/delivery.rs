//! From a killed agent to a receiver.

use std::collections::BTreeSet;

use nix::sys::signal::Signal;
use serde_json::{Value, json};

use super::webhook::Webhook;
use super::{Setup, fail, warns};
use crate::support::{Running, agent, qualm, run, wait_for, wait_until};

const DOWN: &str = "QualmNodeDown";

#[test]
fn a_webhook_hears_of_a_stall_and_its_cause_in_spite_of_a_refusal() {
    let hook = Webhook::start(1);
    let setup = Setup::alerting(&(hook.setting() + "node_labels = ['rack']"));
    let monitor = setup.monitor();
    let agent = agent("db-1", &monitor, &["--label", "rack=r7"]);
    monitor.wait_for_state("db-1", "up");

    agent.signal(Signal::SIGSTOP);
    let firing = hook.wait_for("db-1", DOWN, "firing");
    assert_eq!(firing["cause"], "silent");
    assert_eq!(firing["labels"]["rack"], "r7");
    let trouble = "qualm_node_trouble{node=\"db-1\",state=\"down\"} 1";
    assert!(monitor.get("/metrics").contains(trouble));
    let listed = json!([{"name": DOWN, "node": "db-1", "since": firing["since"]}]);
    wait_until("the status to list it", || {
        monitor.status()["alerts"] == listed
    });

    agent.signal(Signal::SIGCONT);
    let resolved = hook.wait_for("db-1", DOWN, "resolved");
    assert_eq!(resolved["id"], firing["id"]);
    assert_eq!(resolved["cause"], "host-stall");
    assert!(!warns(&monitor, "webhook"));
}

#[test]
fn a_command_gets_the_alert_as_data() {
    let setup = Setup::alerting("");
    let script = r#"cd "$(dirname "$0")"; { echo "$QUALM_ALERT_NODE"; cat; } >part; mv part got"#;
    std::fs::write(setup.file("page.sh"), script).unwrap();
    setup.rewrite(&format!("command = ['sh', {:?}]", setup.file("page.sh")));
    let name = "$(echo x); `echo y` \"'";
    let monitor = setup.monitor();
    fail(name, &monitor);

    let got = wait_for("the command to run", || {
        std::fs::read_to_string(setup.file("got")).ok()
    });
    let (from_environment, input) = got.split_once('\n').unwrap();
    assert_eq!(from_environment, name);
    let body: Value = serde_json::from_str(input).unwrap();
    assert_eq!(body["alerts"][0]["node"], name);
}

#[test]
fn five_hundred_failures_are_all_told_in_a_few_batches() {
    let hook = Webhook::start(0);
    let setup = Setup::alerting(&hook.setting());
    let monitor = setup.monitor();
    let mut swarm = qualm(&["swarm", "--nodes", "500", "--interval", "500ms"]);
    let swarm = Running::start(swarm.args(["--monitor", &monitor.udp]));
    wait_until("all to be up", || {
        (monitor.get("/metrics")).contains("qualm_nodes{state=\"up\"} 500")
    });

    drop(swarm);
    wait_until("all to be told", || {
        let alerts = hook.alerts(DOWN, "firing");
        let nodes = alerts.iter().map(|alert| alert["node"].to_string());
        nodes.collect::<BTreeSet<_>>().len() == 500
    });
    assert!(hook.requests() <= 4, "{} requests", hook.requests());
}

#[test]
fn a_flapping_node_is_damped_and_every_transition_is_printed() {
    let hook = Webhook::start(0);
    let setup = Setup::alerting(&(hook.setting() + "batch = '0s'"));
    let monitor = setup.monitor();
    let agent = agent("flaky", &monitor, &[]);
    monitor.wait_for_state("flaky", "up");

    for turn in 1..=5 {
        agent.signal(Signal::SIGSTOP);
        monitor.wait_for_state("flaky", "down");
        wait_until("a page", || {
            hook.alerts(DOWN, "firing").len() >= turn.min(2)
        });
        agent.signal(Signal::SIGCONT);
        monitor.wait_for_state("flaky", "up");
        hook.wait_for("flaky", DOWN, "resolved");
    }
    hook.wait_for("flaky", "QualmNodeFlapping", "firing");
    assert_eq!(hook.alerts(DOWN, "firing").len(), 2);
    assert_eq!(hook.alerts(DOWN, "resolved").len(), 1);
    assert!(monitor.count("down", "flaky") >= 5);
}

#[test]
fn a_reload_adds_a_receiver_and_maintenance_mutes_it() {
    let (first, second) = (Webhook::start(0), Webhook::start(0));
    let setup = Setup::alerting(&first.setting());
    let monitor = setup.monitor();
    fail("db-1", &monitor);
    first.wait_for("db-1", DOWN, "firing");

    setup.rewrite(&(second.setting() + "webhook_token_file = 'absent'"));
    monitor.process.signal(Signal::SIGHUP);
    wait_until("the refusal", || {
        monitor.process.stderr().contains("absent")
    });

    setup.rewrite(&format!("webhook = ['{}', '{}']", first.url, second.url));
    monitor.process.signal(Signal::SIGHUP);
    second.wait_for("db-1", DOWN, "firing");

    run(&["maintain", "db-1", "--for", "1h", "--url", &monitor.url]).succeeded();
    first.wait_for("db-1", DOWN, "resolved");
    assert_eq!(first.alerts(DOWN, "firing").len(), 1);
    assert_eq!(monitor.node("db-1")["state"], "down");
}

#[test]
fn a_standby_hub_pages_only_once_the_other_is_gone() {
    let (first_hook, second_hook) = (Webhook::start(0), Webhook::start(0));
    let monitor = Setup::alerting("").monitor();
    let first = Setup::alerting(&first_hook.setting()).hub(&[&monitor]);
    let standby = format!("standby_for = '{}'", first.url);
    let _second = Setup::alerting(&(second_hook.setting() + &standby)).hub(&[&monitor]);

    fail("db-1", &monitor);
    first_hook.wait_for("db-1", DOWN, "firing");
    let _back = agent("db-1", &monitor, &[]);
    first_hook.wait_for("db-1", DOWN, "resolved");
    assert_eq!(second_hook.requests(), 0);

    fail("db-2", &monitor);
    drop(first);
    second_hook.wait_for("db-2", DOWN, "firing");
}

#[test]
fn the_status_lists_an_alert_that_has_no_receiver() {
    let setup = Setup::alerting("");
    let monitor = setup.monitor();
    let agent = agent("db-1", &monitor, &[]);
    monitor.wait_for_state("db-1", "up");
    agent.signal(Signal::SIGSTOP);
    wait_until("the alert", || {
        monitor.status()["alerts"][0]["node"] == "db-1"
    });
    assert_eq!(monitor.status()["monitor"]["receivers"], 0);
    agent.signal(Signal::SIGCONT);
    wait_until("its end", || monitor.status()["alerts"] == json!([]));
}
