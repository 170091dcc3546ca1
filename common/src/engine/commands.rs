//! An operator's commands, and a change of settings while running.

use super::analytics::Tallies;
use super::faults::note_order;
use super::fleet::Fleet;
use super::node::host::Host;
use crate::model::change::{Change, NodeChange};
use crate::model::event::{Event, State};
use crate::model::fault::{Aim, AimedOrder, Fault, MAX_FAULT_LENGTH, Order};
use crate::model::id::{Name, NodeId, PeerId};
use crate::model::input::{Command, Request};
use crate::model::real::{Abilities, Reach, check_peers};
use crate::model::settings::{Compare, Settings};
use crate::text::no_such_node;

pub fn check(fleet: &Fleet, command: &Command) -> Result<String, String> {
    let find = |name: &Name| (fleet.id_of(name)).ok_or_else(|| no_such_node(name, fleet.names()));
    let is_expected = |id| fleet.node(id).is_some_and(|node| node.expected);
    match command {
        Command::Inject { node, fault } => {
            check_fault(&fleet.cx.settings, fault)?;
            let host = fleet.host(find(node)?).ok_or_else(|| no_beats(node))?;
            check_reachable(fleet, host)?;
            let active = host.faults().active(fleet.cx.now);
            let kind = fault.kind.name();
            if (active.iter())
                .any(|active| active.reach.is_real() && active.fault.kind.name() == kind)
            {
                Err(format!("{node} suffers a real {kind}: recover it first"))
            } else {
                Ok(format!("{node}: {fault} ({})", Reach::Heartbeats))
            }
        }
        Command::InjectReal(_) => Err("only a running monitor or hub makes real faults".into()),
        Command::OrderReal {
            node,
            fault,
            to,
            addresses,
        } => {
            check_fault(&fleet.cx.settings, fault)?;
            check_peers(to, addresses)?;
            if fault.length > MAX_FAULT_LENGTH {
                return Err(format!("a real fault lasts {MAX_FAULT_LENGTH} at most"));
            }
            let host = fleet.host_of(find(node)?).ok_or("its host is gone")?;
            if host.liveness().is_target() {
                return Err(no_agent(node));
            }
            let session = host.evidence.session(&fleet.cx);
            let allowed =
                Abilities::allow(session.and_then(|session| session.abilities()), fault.kind);
            if let (Some(_), Err(why)) = (session, allowed) {
                return Err(format!("the agent of {} refuses: {why}", host.name));
            }
            check_reachable(fleet, host).map(|()| format!("{node}: {fault} ({})", Reach::Real))
        }
        Command::Recover { node: Some(node) } => find(node).map(|_| format!("{node}: recovered")),
        Command::Recover { node: None } => Ok("every known fault is cleared".into()),
        Command::Witness { node, notice } => find(node).map(|_| match notice.order {
            Order::Begin(fault) => format!("{node}: {fault}"),
            Order::Recover => format!("{node}: recovered"),
        }),
        Command::Reset { node } => find(node).map(|_| format!("{node}: what was learnt is reset")),
        Command::Forget { node } if is_expected(find(node)?) => Err(format!(
            "{node} is expected: take it out of the config first"
        )),
        Command::Forget { node }
            if fleet
                .named(node)
                .is_some_and(|host| host.evidence.is_probed()) =>
        {
            Err(format!(
                "{node} is a target: take it out of the config or the command line"
            ))
        }
        Command::Forget { node } => Ok(format!("{node}: forgotten")),
        Command::Maintain { node, length } => find(node).map(|_| {
            if length.is_zero() {
                format!("{node}: out of maintenance")
            } else {
                format!("{node}: in maintenance for {length}")
            }
        }),
        Command::SetThreshold { .. } | Command::SetFactor { .. } => {
            fleet.out.groups.clone().adjust(fleet.cx.now, command)
        }
    }
}

pub fn check_fault(settings: &Settings, fault: &Fault) -> Result<(), String> {
    let limit = settings.max_fault;
    if fault.length.is_zero() {
        Err("a fault must last longer than 0ms".into())
    } else if fault.length > limit {
        Err(format!(
            "a fault of {} is over the limit of {limit} (max_fault)",
            fault.length
        ))
    } else {
        fault.kind.check()
    }
}

fn no_beats(service: &Name) -> String {
    format!(
        "{service} is a service, and has no heartbeats that a fault could touch: give --real, or choose its host"
    )
}

fn no_agent(target: &Name) -> String {
    format!("{target} is a target, and has no agent to obey")
}

/// The faults of a host's services count as its own, since its agent makes them.
fn has_faults(fleet: &Fleet, host: &Host) -> bool {
    fleet
        .family(host.id)
        .any(|node| !node.faults().active(fleet.cx.now).is_empty())
}

fn check_reachable(fleet: &Fleet, node: &Host) -> Result<(), String> {
    let name = &node.name;
    let state = node.liveness().state();
    match node
        .evidence
        .profile(&fleet.cx)
        .filter(|_| state != State::Left)
    {
        _ if node.liveness().is_target() => Err(no_agent(name)),
        Some(profile) if profile.allows_faults => Ok(()),
        Some(_) => Err(format!("the agent of {name} runs without --allow-faults")),
        None if has_faults(fleet, node) => Err(format!(
            "the agent of {name} has no session with this monitor and cannot be reached: its fault will run out by itself"
        )),
        None => Err(format!("{name} is {state}: there is no agent to obey")),
    }
}

/// An order for one node is refused if it cannot be sent.
pub fn agents_to_order(
    fleet: &Fleet,
    command: &Command,
) -> Result<Vec<(Name, Option<PeerId>)>, String> {
    let agent = |node: &Host| (node.name.clone(), node.liveness().peer());
    match command {
        Command::Inject { node, .. }
        | Command::OrderReal { node, .. }
        | Command::Recover { node: Some(node) } => {
            let host = fleet.id_of(node).and_then(|id| fleet.host_of(id));
            let node = host.ok_or_else(|| no_such_node(node, fleet.names()))?;
            check_reachable(fleet, node).map(|()| vec![agent(node)])
        }
        Command::Recover { node: None } => {
            let faulty = fleet.hosts().filter(|node| has_faults(fleet, node));
            Ok(faulty.map(agent).collect())
        }
        _ => Ok(Vec::new()),
    }
}

pub fn obey(fleet: &mut Fleet, command: &Command, origin: &str) {
    let Ok(done) = check(fleet, command) else {
        return;
    };
    let logged = |event: Event| event.explained(done.clone()).ordered_by(Some(origin));
    let id = command.node().and_then(|name| fleet.id_of(name));
    match (command, id) {
        (Command::SetThreshold { group, .. } | Command::SetFactor { group, .. }, _) => {
            let Fleet { cx, out, .. } = fleet;
            if out.groups.adjust(cx.now, command).is_ok() {
                cx.settings.groups = out.groups.specs().to_vec();
                let group = group.clone();
                out.emit(logged(cx.event(Change::Adjusted { group })));
            }
        }
        (Command::Recover { node: None }, _) => {
            let faulty = fleet.hosts().filter(|host| has_faults(fleet, host));
            let mut faulty: Vec<_> = faulty.map(|host| host.id).collect();
            faulty.sort_unstable();
            for id in faulty {
                give_order(fleet, id, AimedOrder::on_heartbeats(Order::Recover), origin);
            }
        }
        (Command::Forget { .. }, Some(id)) => fleet.forget(id, done.clone(), Some(origin)),
        (Command::Witness { notice, .. }, Some(id)) => fleet.with_node(id, |node, cx, out| {
            node.hear_notice(cx, out, notice, Some(origin));
        }),
        (Command::Reset { .. }, Some(id)) => fleet.with_node(id, |node, cx, out| {
            node.reset(cx, out);
            let change = NodeChange::Threshold { injected: false };
            out.emit(logged(node.event(cx, change)));
        }),
        (Command::Maintain { length, .. }, Some(id)) => fleet.with_node(id, |node, cx, out| {
            node.maintained_until = cx.now + *length;
            out.emit(logged(node.event(cx, NodeChange::Maintenance(*length))));
        }),
        (_, Some(id)) if let Some(aimed) = order_for(fleet, id, command) => {
            give_order(fleet, id, aimed, origin)
        }
        _ => {}
    }
}

/// Sends an order to the agent of a host, or of a service's host.
fn give_order(fleet: &mut Fleet, id: NodeId, aimed: AimedOrder, origin: &str) {
    let peer = fleet.host_of(id).and_then(|host| host.liveness().peer());
    fleet.with_node(id, |node, cx, out| {
        let order_id = note_order(cx, out, node.subject(), &aimed, origin);
        if let Some(peer) = peer {
            out.request(peer, Request::Order(order_id, Box::new(aimed)));
        }
    });
}

/// Gives the order that a command on this node stands for, if it is about faults.
fn order_for(fleet: &Fleet, id: NodeId, command: &Command) -> Option<AimedOrder> {
    let service = fleet
        .service(id)
        .map(|service| service.evidence.own_name.clone());
    Some(match command {
        Command::Inject { fault, .. } => AimedOrder::on_heartbeats(Order::Begin(*fault)),
        Command::OrderReal {
            fault,
            to,
            addresses,
            ..
        } => AimedOrder {
            order: Order::Begin(*fault),
            aim: Aim::Real {
                service,
                to: to.clone(),
            },
            addresses: addresses.clone(),
        },
        Command::Recover { .. } if service.is_some() => AimedOrder::new(
            Order::Recover,
            Aim::Real {
                service,
                to: Vec::new(),
            },
        ),
        Command::Recover { .. } => AimedOrder::on_heartbeats(Order::Recover),
        _ => return None,
    })
}

/// Puts the settings in force, and names the main parts that differ from those before.
pub fn configure(fleet: &mut Fleet, settings: Settings) -> Vec<&'static str> {
    let learn = |node: &Host| (node.id, node.evidence.learnt(&fleet.cx));
    let same_list = settings.detectors == fleet.cx.settings.detectors;
    let same_nodes = settings.compare == Compare::All && fleet.cx.detectors.sampled == 0;
    let learnt: Vec<_> = if same_list && same_nodes {
        Vec::new()
    } else {
        fleet.hosts().map(learn).collect()
    };
    let sampled = fleet.cx.detectors.sampled;
    let old = fleet.cx.configure(settings);
    let new = &fleet.cx.settings;
    let changes = [
        ("detectors", old.detectors != new.detectors),
        (
            "groups",
            (&old.groups, old.judge_groups) != (&new.groups, new.judge_groups),
        ),
        ("expected nodes", old.expected != new.expected),
    ];
    let judged = if new.judge_groups {
        &new.groups[..]
    } else {
        &[]
    };
    fleet
        .out
        .groups
        .configure(fleet.cx.now, judged, &new.detectors);
    let is_new_list = old.detectors != new.detectors;
    if is_new_list || sampled != fleet.cx.detectors.sampled {
        fleet.out.tallies = Tallies::default();
        for (id, learnt) in learnt {
            fleet.with_host(id, |node, cx, _| {
                if is_new_list {
                    node.evidence.change_verdict_detector(cx, &learnt);
                }
                node.change_compared_detectors(cx, &learnt);
            });
        }
    }
    fleet.admit_expected();
    let changed = changes.into_iter().filter(|&(_, differs)| differs);
    changed.map(|(what, _)| what).collect()
}
