//! What someone on the path, or with one node's key, can and cannot do.

use std::collections::BTreeMap;

use super::rig::*;
use crate::model::fault::{AimedOrder, FaultKind, OrderId};
use crate::model::id::PeerId;
use crate::model::input::{Input, Rejection, Request};
use crate::protocol::auth::{Channel, NodeKey};
use crate::protocol::sender::Note;
use crate::protocol::wire::{Body, Datagram, Frame, Header, Kind, PUBLIC_KEY, Refusal, VERSION};

fn frame(packet: &Packet) -> Frame<'_> {
    Frame::read(&packet.bytes).unwrap()
}

fn with_bytes(packet: &Packet, bytes: &[u8]) -> Packet {
    Packet {
        bytes: bytes.to_vec(),
        ..packet.clone()
    }
}

fn each_byte_altered(packet: &Packet) -> impl Iterator<Item = Packet> {
    (0..packet.bytes.len()).map(|place| {
        let mut altered = packet.clone();
        altered.bytes[place] ^= 1;
        altered
    })
}

/// The open session as the holder of `key` can rebuild it from the tap, with a counter far ahead.
fn overheard_channel(rig: &Rig, key: &NodeKey) -> Channel {
    let packet = &rig.sent(Kind::Join)[0];
    let header = frame(packet).header;
    let ticket = frame(packet).introduction().unwrap().ticket;
    let mut channel = Channel::new(key, &ticket, header.sender, header.session);
    for _ in 0..100 {
        channel.seal(&Body::Goodbye, false);
    }
    channel
}

fn obeyed_orders(rig: &Rig) -> usize {
    let obeyed = |note: &&Note| matches!(note, Note::Obeyed(..));
    rig.agent.notes.iter().filter(obeyed).count()
}

#[test]
fn no_key_a_wrong_key_and_another_nodes_key_are_refused_with_a_hint() {
    let [own, other] = ["db-1", "db-2"].map(|name| name.parse().unwrap());
    let wrong = (Rejection::WrongKey, Refusal::WrongKey);
    for (key, (reason, refusal)) in [
        (None, (Rejection::NoKey, Refusal::KeyNeeded)),
        (Some(cluster_key(2).node_key(&own)), wrong),
        (Some(cluster_key(1).node_key(&other)), wrong),
    ] {
        let mut config = config("db-1");
        config.key = key;
        let mut rig = Rig::new(config, 1);
        rig.run("10s");
        assert!(rig.monitors[0].only_counted() && rig.monitors[0].rejected(reason) > 10);
        assert_eq!(rig.agent.notes, [Note::Refused(address(0), refusal)]);
    }
}

#[test]
fn an_agent_with_a_key_never_falls_back_to_a_monitor_without_one() {
    let mut rig = Rig::new(config("db-1"), 1);
    rig.gateways[0].set_keys(Vec::new());
    rig.run("10s");
    assert!(rig.monitors[0].only_counted() && rig.sent(Kind::Join).is_empty());
}

#[test]
fn a_node_cannot_rename_its_session() {
    let mut rig = Rig::running(1);
    let mut profile = rig.sender.profile().clone();
    profile.name = "db-2".parse().unwrap();
    let mut channel = overheard_channel(&rig, &config("db-1").key.unwrap());
    let renaming = channel.seal(&Body::Profile(99, Box::new(profile)), false);
    rig.deliver(&with_bytes(&rig.tap[0], &renaming));
    rig.run("1s");
    assert_eq!(
        (
            rig.monitors[0].hellos().len(),
            rig.monitors[0].rejected(Rejection::WrongKey)
        ),
        (1, 1)
    );
}

#[test]
fn a_forged_or_altered_beat_changes_nothing() {
    let mut rig = Rig::running(1);
    rig.run("10ms");
    rig.lose(|_| true);
    rig.run("100ms");
    rig.agent_runs = false;
    rig.clear();
    let withheld = rig.sent(Kind::Beat).pop().unwrap();
    let mut forger = overheard_channel(&rig, &config("db-2").key.unwrap());
    rig.deliver(&with_bytes(
        &withheld,
        &forger.seal(&frame(&withheld).body().unwrap(), false),
    ));
    each_byte_altered(&withheld).for_each(|packet| rig.deliver(&packet));
    rig.run("1s");
    assert!(rig.monitors[0].only_counted());
    rig.deliver(&withheld);
    assert_eq!(
        rig.monitors[0].beats().len(),
        1,
        "the genuine one still counts"
    );
}

#[test]
fn a_dead_nodes_whole_session_replayed_changes_nothing() {
    let aftermaths: [fn(&mut Rig); 4] = [
        |_| {},
        |rig| rig.request(Request::Close),
        |rig| rig.run("20m"),
        |rig| rig.gateways[0] = rig.gateway(),
    ];
    for aftermath in aftermaths {
        let mut rig = Rig::running(1);
        rig.agent_runs = false;
        rig.run("1s");
        aftermath(&mut rig);
        rig.clear();
        let mut recording = rig.tap.clone();
        recording.retain(|packet| packet.kind().is_from_agent());
        for _ in 0..5 {
            recording.iter().for_each(|packet| rig.deliver(packet));
            rig.run("1s");
        }
        assert!(rig.monitors[0].only_counted());
        // The first knock is challenged, like any other.
        assert_eq!(
            rig.monitors[0].rejected(Rejection::Replayed),
            5 * recording.len() as u64 - 1
        );
    }
}

#[test]
fn an_altered_or_replayed_order_changes_nothing_even_after_a_restart() {
    let mut rig = Rig::running(1);
    rig.lose(|packet| packet.kind() == Kind::Order);
    rig.order(begin(FaultKind::Pause, "1s"));
    rig.run("3s");
    let order = rig.sent(Kind::Order).pop().unwrap();
    each_byte_altered(&order).for_each(|packet| rig.deliver(&packet));
    assert_eq!(obeyed_orders(&rig), 0);
    for _ in 0..3 {
        rig.deliver(&order);
        rig.run("20s");
    }
    assert_eq!(obeyed_orders(&rig), 1);

    rig.restart_agent(config("db-1"));
    rig.lose(|_| true);
    rig.run("1ms");
    rig.tap
        .clone()
        .iter()
        .filter(|p| p.from == address(0))
        .for_each(|p| rig.deliver(p));
    rig.run("1s");
    assert_eq!((obeyed_orders(&rig), rig.sent(Kind::Join).len()), (1, 1));
}

#[test]
fn a_node_key_alone_cannot_order_a_fault() {
    let mut rig = Rig::running(1);
    rig.lose(|packet| packet.kind() == Kind::Order);
    rig.order(begin(FaultKind::Crash, "1s"));
    rig.run("10ms");
    let genuine = rig.sent(Kind::Order).pop().unwrap();
    let mut thief = overheard_channel(&rig, &config("db-1").key.unwrap());
    let crash = |length| Box::new(AimedOrder::on_heartbeats(begin(FaultKind::Crash, length)));
    let unsigned = thief.seal_order(OrderId(1), crash("1h"), &[]);
    let mut room = Vec::new();
    let (_, opened) = thief.admit(&frame(&genuine), &mut room).unwrap();
    let with_lifted_signature = thief.seal(&opened.body().unwrap(), false);
    for forgery in [unsigned, with_lifted_signature] {
        rig.deliver(&with_bytes(&genuine, &forgery));
    }
    assert_eq!(obeyed_orders(&rig), 0);
    let signed = thief.seal_order(OrderId(1), crash("1s"), &[cluster_key(1)]);
    rig.deliver(&with_bytes(&genuine, &signed));
    assert_eq!(obeyed_orders(&rig), 1, "only the signature was missing");
}

#[test]
fn a_forged_refusal_costs_no_beat() {
    let mut rig = Rig::running(1);
    let beat = rig.sent(Kind::Beat).pop().unwrap();
    let body = Body::Refusal(Refusal::UnknownSession);
    let refusal = Datagram::seal(frame(&beat).header, &body, &PUBLIC_KEY);
    rig.sender.receive(rig.now, &refusal, &mut rig.agent);
    rig.run("2s");
    assert_eq!(
        (rig.monitors[0].unbroken(), rig.monitors[0].hellos().len()),
        (INTERVAL, 1)
    );
}

#[test]
fn keys_rotate_with_no_beat_lost_and_the_old_one_is_then_dead() {
    let mut rig = Rig::running(2);
    let new = cluster_key(2);
    // The agent gets its key too early for one of its monitors.
    rig.gateways[0].set_keys(vec![cluster_key(1), new.clone()]);
    rig.sender
        .set_key(rig.now, new.node_key(&rig.sender.profile().name));
    rig.run("5s");
    rig.gateways[1].set_keys(vec![cluster_key(1), new.clone()]);
    rig.run("1s");
    rig.gateways
        .iter_mut()
        .for_each(|g| g.set_keys(vec![new.clone()]));
    rig.run("1s");
    rig.order(begin(FaultKind::Loss(0.0), "1s"));
    rig.run("5s");
    assert_eq!(obeyed_orders(&rig), 1);
    for monitor in &rig.monitors {
        assert_eq!(monitor.unbroken(), INTERVAL);
        assert!(monitor.hellos().iter().all(|hello| hello.0 == PeerId(0)));
        assert_eq!(monitor.count(|i| matches!(i, Input::Closed { .. })), 0);
    }
    rig.gateways[0].set_keys(vec![cluster_key(3)]);
    rig.run("20ms");
    rig.clear();
    rig.run("1s");
    assert!(rig.monitors[0].only_counted());
}

#[test]
fn no_nonce_seals_two_messages_through_loss_restarts_and_a_change_of_key() {
    let mut rig = Rig::new(config("db-1"), 2);
    let mut sent = 0;
    rig.lose(move |_| {
        sent += 1;
        sent % 3 == 0
    });
    for round in 0..12 {
        rig.run("2s");
        rig.relay(&vec![round; 3_000]);
        rig.order(begin(FaultKind::Jitter(span("50ms")), "1s"));
        rig.run("500ms");
        match round % 3 {
            0 => rig.gateways[0] = rig.gateway(),
            1 => rig.restart_agent(config("db-1")),
            _ => {
                rig.gateways[1].set_keys(vec![cluster_key(1), cluster_key(2)]);
                let key = cluster_key(2).node_key(&rig.sender.profile().name);
                rig.sender.set_key(rig.now, key);
            }
        }
    }
    // A session's key follows from its ticket, so each must have one of its own.
    let mut sessions = BTreeMap::new();
    for packet in rig.sent(Kind::Join) {
        let session = frame(&packet).header.session;
        let ticket = frame(&packet).introduction().unwrap().ticket;
        assert_eq!(*sessions.entry(ticket.nonce).or_insert(session), session);
    }
    let mut sealed = BTreeMap::new();
    for packet in rig.tap.iter().filter(|packet| packet.kind().is_encrypted()) {
        let header = frame(packet).header;
        let nonce = (header.session, packet.kind() as u8, header.counter);
        assert_eq!(*sealed.entry(nonce).or_insert(&packet.bytes), &packet.bytes);
    }
    assert!(sessions.len() > 12 && sealed.len() > 100);
}

#[test]
fn a_stranger_never_gets_more_bytes_than_it_sent() {
    let mut rig = Rig::new(config("a"), 1);
    rig.run("2s");
    rig.sender.goodbye(rig.now, &mut rig.agent);
    rig.run("1s");
    rig.gateways[0] = rig.gateway();
    let mut answers = 0;
    for original in rig.tap.clone() {
        for packet in each_byte_altered(&original).chain([original.clone()]) {
            rig.deliver(&Packet {
                to: address(0),
                ..packet
            });
            let sent = std::mem::take(&mut rig.monitors[0].unsent);
            assert!(
                sent.iter().map(|(_, bytes)| bytes.len()).sum::<usize>() <= original.bytes.len()
            );
            answers += sent.len();
        }
    }
    assert!(answers > 100);
}

#[test]
fn a_flood_is_counted_in_full_with_few_inputs_and_bounded_answers() {
    let mut rig = Rig::running(1);
    let beat = rig.sent(Kind::Beat).pop().unwrap();
    let changed = |place: usize, byte: u8| {
        let mut packet = beat.clone();
        packet.bytes[place] = byte;
        packet
    };
    let stranger = Header {
        session: 0,
        ..frame(&beat).header
    };
    let stranger = Datagram::seal(stranger, &Body::Data(b"x"), &PUBLIC_KEY);
    let flood = [
        (with_bytes(&beat, b"GET / HTTP/1.1"), Rejection::Malformed),
        (changed(2, VERSION - 1), Rejection::OlderVersion),
        (changed(2, VERSION + 1), Rejection::NewerVersion),
        (with_bytes(&beat, &stranger), Rejection::Replayed),
    ];
    for (packet, _) in &flood {
        (0..30_000).for_each(|_| rig.deliver(packet));
    }
    assert_eq!(std::mem::take(&mut rig.monitors[0].unsent).len(), 20_000);
    rig.run("1s");
    assert!(
        flood
            .iter()
            .all(|&(_, reason)| rig.monitors[0].rejected(reason) == 30_000)
    );
    assert_eq!(
        rig.monitors[0].count(|i| matches!(i, Input::Rejected { .. })),
        4
    );
    assert_eq!(rig.monitors[0].unbroken(), INTERVAL);
}

#[test]
fn ever_new_names_and_incarnations_fill_only_so_many_sessions() {
    let mut rig = Rig::new(config("db-1"), 1);
    for n in 0..200 {
        rig.restart_agent(config(&format!("node-{}", n % 20)));
        rig.run("10ms");
    }
    rig.run("1s");
    let hellos = rig.monitors[0].hellos();
    assert_eq!(hellos.len(), 100);
    assert_eq!(hellos.iter().map(|hello| hello.0).max(), Some(PeerId(39)));
    assert!(rig.monitors[0].rejected(Rejection::NodeLimit) >= 100);
    assert_eq!(
        rig.agent.notes.last(),
        Some(&Note::Refused(address(0), Refusal::NodeLimit))
    );
}
