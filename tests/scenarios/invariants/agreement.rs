//! Invariant 5: once faults end, all hubs agree with one another and the truth, and every warning clears.

use qualm::internals::config::Party;
use qualm::internals::sim::Cluster;
use qualm_common::model::event::State;
use qualm_common::model::view::{Depth, Status};

use super::script::Script;
use super::tally::{Invariant, Tally};

pub fn check(script: &Script, cluster: &mut Cluster, tally: &mut Tally) {
    let now = cluster.network.now;
    let parties = (0..cluster.monitors.len())
        .map(Party::Monitor)
        .chain((0..cluster.hubs.len()).map(Party::Hub));
    let seen: Vec<_> = parties
        .map(|party| (party, cluster.status(party, Depth::Brief)))
        .collect();
    let mut check = |holds, party, what: &dyn Fn() -> String| {
        tally.check(Invariant::AllSettles, now, holds, || {
            format!("at {}, {}", cluster.process(party).0.name, what())
        });
    };
    let state_at =
        |status: &Status, node: &str| status.node(node).map_or(State::Unseen, |shown| shown.state);
    for (party, status) in &seen {
        let (own, party) = (&status.monitor, *party);
        check(own.warnings.is_empty() && !own.blind, party, &|| {
            format!("warnings remain: {:?}", own.warnings)
        });
        let mesh = &status.mesh;
        // A monitor that missed an agent's move to two others has only its peers' word for it.
        let may_be_left = matches!(party, Party::Monitor(_)) && cluster.monitors.len() > 2;
        let is_whole = mesh.broken.is_empty()
            && mesh.blocked.is_empty()
            && (mesh.cut_off.is_none() || may_be_left);
        check(is_whole, party, &|| {
            format!("the mesh is not whole: {mesh:?}")
        });
        let sources = script.sources(party);
        let same_sources = seen.iter().filter(|(other, _)| {
            matches!(other, Party::Hub(_)) && script.sources(*other) == sources
        });
        for (agent, plan) in cluster.agents.iter().zip(&script.config.scenario.nodes) {
            let (name, state) = (agent.name(), state_at(status, agent.name()));
            let at_sources = sources
                .iter()
                .map(|&monitor| state_at(&seen[monitor].1, name));
            let is_watched = at_sources.clone().any(|there| there != State::Unseen);
            let given = plan
                .monitors
                .clone()
                .unwrap_or_else(|| (0..cluster.monitors.len()).collect());
            // An agent beats to only two of its monitors, so some of them need not hear it.
            let must_hear = given.iter().all(|monitor| sources.contains(monitor))
                || (given.len() <= 2 && given.iter().any(|monitor| sources.contains(monitor)));
            if agent.history.dead_since().is_none() && !agent.history.lives.is_empty() && must_hear
            {
                let node = status.node(name);
                let is_clean = node.is_some_and(|node| {
                    node.hint.is_none() && node.faults.is_empty() && node.degraded.is_empty()
                });
                check(state == State::Up && is_clean, party, &|| {
                    format!(
                        "{name} lives, and is {state} with the hint and symptoms {:?}",
                        node.map(|node| (&node.hint, &node.degraded))
                    )
                });
            }
            // Hubs that have forgotten different things may differ on a node that no monitor remembers.
            for (other, theirs) in same_sources
                .clone()
                .filter(|_| is_watched && matches!(party, Party::Hub(_)))
            {
                let there = state_at(theirs, name);
                check(state == there, party, &|| {
                    format!(
                        "{name} is {state}, and at {} it is {there}",
                        cluster.process(*other).0.name
                    )
                });
            }
        }
        for (other, theirs) in same_sources.filter(|_| matches!(party, Party::Hub(_))) {
            let states = |status: &Status| {
                status
                    .nodes
                    .iter()
                    .map(|node| node.state)
                    .collect::<Vec<_>>()
            };
            let results = |status: &Status| {
                status
                    .groups
                    .iter()
                    .map(|group| group.trusted)
                    .collect::<Vec<_>>()
            };
            let agree = states(status) != states(theirs) || results(status) == results(theirs);
            check(agree, party, &|| {
                format!(
                    "the groups are not as at {}",
                    cluster.process(*other).0.name
                )
            });
        }
    }
}
