//! Which monitors an agent beats to, as they come, go and move.

use std::net::SocketAddr;

use super::rig::*;
use crate::model::id::MonitorId;
use crate::model::input::Input;
use crate::protocol::sender::Sender;
use crate::time::Moment;

fn first_choice(name: &str, monitors: impl Iterator<Item = usize>) -> Vec<SocketAddr> {
    let config = crate::protocol::sender::Config::new(name.parse().unwrap(), INTERVAL);
    let (mut sender, mut outbox) = (
        Sender::new(config, [0; 32], Moment::ZERO),
        Outbox::default(),
    );
    sender.set_monitors(Moment::ZERO, &monitors.map(address).collect::<Vec<_>>());
    sender.wake(Moment::ZERO, &mut outbox);
    outbox.unsent.iter().map(|&(to, _)| to).collect()
}

/// The monitors that get beats during the next second.
fn served(rig: &mut Rig) -> Vec<usize> {
    rig.clear();
    rig.run("1s");
    let monitors = 0..rig.monitors.len();
    monitors
        .filter(|&i| rig.monitors[i].beats().len() >= 9)
        .collect()
}

fn released(monitor: &Outbox) -> Vec<Moment> {
    let releases = monitor
        .inputs
        .iter()
        .filter(|(_, i)| matches!(i, Input::Released { .. }));
    releases.map(|&(at, _)| at).collect()
}

#[test]
fn a_new_monitor_takes_its_share_and_moves_nothing_else() {
    let mut moved = 0;
    for name in (0..600).map(|n| format!("node-{n}")) {
        let (before, after) = (first_choice(&name, 0..5), first_choice(&name, (0..6).rev()));
        assert_eq!((before.len(), after.len()), (2, 2));
        assert!(
            after
                .iter()
                .all(|to| before.contains(to) || *to == address(5))
        );
        moved += usize::from(after != before);
    }
    assert!(
        (160..240).contains(&moved),
        "{moved} of 600, where a third is fair"
    );
}

#[test]
fn another_monitor_stands_in_for_a_dead_one_until_it_returns() {
    let mut rig = Rig::running(4);
    let chosen = served(&mut rig);
    let (dead, kept) = (chosen[0], chosen[1]);
    rig.lose(move |packet| packet.to == address(dead));
    rig.run("4s");
    let stand_in = served(&mut rig).into_iter().find(|&i| i != kept).unwrap();
    assert_eq!(rig.sender.profile().monitors.len(), 3);

    rig.lose(|_| false);
    rig.run("1s");
    assert_eq!(released(&rig.monitors[stand_in]).len(), 1);
    let named = [dead, kept].map(|index| MonitorId(index as u32 + 1));
    assert_eq!(
        rig.monitors[kept].hellos().last().unwrap().1.monitors,
        named
    );
    assert_eq!(served(&mut rig), chosen);
}

#[test]
fn a_dropped_monitor_is_released_once_its_successor_listens() {
    let mut rig = Rig::new(config("db-1"), 2);
    for index in [0, 1, 0] {
        rig.sender.set_monitors(rig.now, &[address(index)]);
        rig.run("1s");
    }
    let first_beat = rig.monitors[1].beats()[0].0;
    assert_eq!(released(&rig.monitors[0]), [first_beat]);
    assert_eq!(rig.sender.profile().monitors, [MonitorId(1)]);
    // Back at the first, its counter carries on.
    rig.monitors[0].unbroken();
    assert_eq!(served(&mut rig), [0]);
}

fn second_address() -> SocketAddr {
    SocketAddr::new(address(0).ip(), 2)
}

#[test]
fn a_monitor_with_two_addresses_counts_once_and_either_will_do() {
    let mut rig = Rig::new(config("db-1"), 1);
    rig.sender
        .set_monitors(rig.now, &[address(0), second_address()]);
    rig.run("10s");
    assert_eq!(
        (rig.monitors[0].unbroken(), rig.monitors[0].beats().len()),
        (INTERVAL, 100)
    );

    let used = rig
        .tap
        .iter()
        .rfind(|p| p.kind().is_from_agent())
        .unwrap()
        .to;
    rig.lose(move |packet| packet.to == used);
    rig.run("5s");
    assert_eq!(served(&mut rig), [0]);
    assert!(rig.monitors[0].beats()[0].1.counter > 100);
}

#[test]
fn a_monitor_that_moves_to_another_address_loses_no_beat() {
    let mut rig = Rig::running(1);
    rig.sender.set_monitors(rig.now, &[second_address()]);
    rig.run("5s");
    assert_eq!(rig.monitors[0].unbroken(), INTERVAL);
    assert_eq!(
        (
            released(&rig.monitors[0]).len(),
            rig.monitors[0].hellos().len()
        ),
        (0, 1)
    );
    assert_eq!(served(&mut rig), [0]);
}
