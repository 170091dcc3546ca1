//! A fault across a restart of the monitor, when one end is the released build.

use nix::sys::signal::Signal;

use super::mixed::released;
use crate::cluster::commands::restart;
use crate::cluster::tools::{PATIENT, address, agent_of, order};
use crate::support::{Running, Server, text, wait_until};

const CRASH: [&str; 5] = ["inject", "n", "crash", "--for", "5m"];

#[test]
#[ignore = "needs the released build"]
fn an_old_agent_that_is_out_of_reach_is_not_said_to_have_recovered() {
    let folder = tempfile::tempdir().unwrap();
    let flags = [&PATIENT[..], &["--state-dir", text(folder.path())]].concat();
    let mut monitor = Server::monitor(&flags);
    let agent = ["--name", "n", "--allow-faults", "--monitor", &monitor.udp];
    let _agent = Running::start(&mut released("qualm-agent", &agent));
    monitor.wait_for_state("n", "up");
    order(&monitor, &CRASH).succeeded();
    monitor.wait_for_state("n", "down");
    restart(&mut monitor, &flags);
    assert_eq!(monitor.node("n")["faults"][0]["kind"], "crash");
    order(&monitor, &["recover", "n"]).refused(&["refused: ", "cannot be reached"]);
    order(&monitor, &["recover"]).refused(&["unconfirmed: ", "agent of n"]);
}

#[test]
#[ignore = "needs the released build"]
fn an_old_monitor_opens_the_roster_and_is_told_the_fault_again() {
    let folder = tempfile::tempdir().unwrap();
    let flags = [&PATIENT[..], &["--state-dir", text(folder.path())]].concat();
    let mut new = Server::monitor(&flags);
    let _agent = agent_of("n", &[&new]);
    order(&new, &CRASH).succeeded();
    new.process.stop(Signal::SIGTERM);
    let ports = ["monitor", "--listen", &new.udp, "--http", address(&new)];
    let old = Server::start(released("qualm", &ports).args(flags));
    assert!(!old.node("n").is_null());
    wait_until("the fault", || {
        old.node("n")["faults"][0]["kind"] == "crash"
    });
    order(&old, &["recover", "n"]).succeeded();
    old.wait_for_state("n", "up");
}
