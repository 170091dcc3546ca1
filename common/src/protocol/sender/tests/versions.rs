//! Agents and monitors that speak different versions of the wire.

use super::rig::*;
use crate::model::input::{Input, Rejection};
use crate::protocol::auth::{NameKey, NodeKey};
use crate::protocol::sender::Note;
use crate::protocol::wire::{
    Body, Datagram, Frame, Header, Kind, Knock, PUBLIC_KEY, Refusal, SealedName, VERSION,
};

const NONCE: [u8; 16] = [9; 16];

fn header(counter: u64) -> Header {
    Header {
        sender: 7,
        session: 8,
        counter,
        wants_ack: false,
    }
}

fn knock(version: u8, counter: u64, key: &NodeKey) -> Datagram {
    let name = if version == 1 {
        SealedName(b"db-1".to_vec())
    } else {
        NameKey::new(key.authority()).seal(NONCE, &"db-1".parse().unwrap())
    };
    let body = Body::Knock(Knock {
        nonce: NONCE,
        keyed: true,
        name,
    });
    Datagram::seal_as(version, header(counter), &body, &key.knock_key())
}

fn lone_monitor() -> Rig {
    let mut rig = Rig::new(config("db-1"), 1);
    rig.agent_runs = false;
    rig
}

/// Gives the monitor's answer, which must be a refusal that the sender's version can read.
fn refusal_of(rig: &mut Rig, datagram: &[u8]) -> Refusal {
    rig.gateways[0].receive(rig.now, rig.agent_address, datagram, &mut rig.monitors[0]);
    let (_, answer) = rig.monitors[0].unsent.pop().unwrap();
    let frame = Frame::read_any_version(&answer).unwrap();
    assert!(frame.version() == datagram[2] && frame.is_tagged_by(&PUBLIC_KEY));
    match frame.body() {
        Ok(Body::Refusal(refusal)) => refusal,
        other => panic!("{other:?}"),
    }
}

#[test]
fn an_agent_of_another_version_is_refused_and_named_at_once_and_then_each_second() {
    let key = config("db-1").key.unwrap();
    for (version, reason) in [
        (1, Rejection::OlderVersion),
        (VERSION + 1, Rejection::NewerVersion),
    ] {
        let mut rig = lone_monitor();
        let beat = Datagram::seal_as(version, header(1), &Body::Data(&[0; 9]), &PUBLIC_KEY);
        assert_eq!(refusal_of(&mut rig, &beat), Refusal::UnknownSession);
        let named = Input::OtherVersion {
            name: "db-1".parse().unwrap(),
            agent: version,
            monitor: VERSION,
        };
        for counter in 1..=25 {
            let refusal = refusal_of(&mut rig, &knock(version, counter, &key));
            assert_eq!(refusal, Refusal::OtherVersion(VERSION));
            assert!(rig.monitors[0].count(|input| *input == named) > 0);
            rig.run("100ms");
        }
        rig.run("1s");
        assert_eq!(rig.monitors[0].count(|input| *input == named), 3);
        assert_eq!(rig.monitors[0].rejected(reason), 26);
        assert!(rig.monitors[0].hellos().is_empty());
    }
}

#[test]
fn a_knock_of_another_version_names_no_node_without_that_nodes_key() {
    let mut rig = lone_monitor();
    let other_node = config("db-2").key.unwrap();
    let other_cluster = cluster_key(2).node_key(&"db-1".parse().unwrap());
    for key in [NodeKey::NONE, other_node, other_cluster] {
        for version in [1, VERSION + 1] {
            refusal_of(&mut rig, &knock(version, 1, &key));
        }
    }
    rig.run("1s");
    assert!(rig.monitors[0].only_counted());
}

#[test]
fn an_agent_logs_that_its_monitor_is_newer() {
    let mut rig = Rig::new(config("db-1"), 1);
    rig.lose(|_| true);
    rig.run("10ms");
    let knock = rig.sent(Kind::Knock).remove(0);
    let refusal = Refusal::OtherVersion(VERSION + 1);
    let answer = Datagram::refusal(&Frame::read(&knock.bytes).unwrap(), refusal);
    rig.sender.receive(rig.now, &answer, &mut rig.agent);
    rig.run("10s");
    assert_eq!(rig.agent.notes, [Note::Refused(address(0), refusal)]);
    assert!(
        rig.agent.notes[0]
            .to_string()
            .ends_with("upgrade the agent")
    );
}
