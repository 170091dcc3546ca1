//! What holds whatever happens.

use proptest::prelude::*;

use super::rig::{Rig, defaults, name, span, with_detectors};
use crate::engine::Engine;
use crate::model::event::State;
use crate::model::fault::FaultKind;
use crate::model::id::PeerId;
use crate::model::input::{Command, Input, Output};
use crate::model::view::Depth;
use crate::time::Span;

const NAMES: [&str; 3] = ["a", "b", "c"];

fn act(rig: &mut Rig, action: u8, target: usize) {
    let (agent, node) = (target % rig.agents.len(), NAMES[target % NAMES.len()]);
    let peer = PeerId(agent as u32);
    match action {
        0 => drop(rig.start(node)),
        1 | 2 => rig.agents[agent].runs ^= true,
        3 => rig.agents[agent].beats_arrive ^= true,
        4 => rig.agents[agent].interval = Span::from_millis(20 + 40 * target as u64),
        5 => rig.apply(Input::Goodbye { peer }),
        6 => rig.apply(Input::Closed { peer }),
        7 => rig.stall("700ms"),
        8 => rig.announce(agent, FaultKind::Crash, "1s"),
        9 => rig.command(Command::Forget { node: name(node) }),
        10 => rig.command(Command::Reset { node: name(node) }),
        11 => rig.apply(Input::Unproven {
            name: name(node),
            address: Rig::address(0),
        }),
        12 => rig.apply(Input::Restore(Box::new(rig.engine.roster()))),
        _ => {
            let specs = [["phi", "nfd"], ["lafd", "chen"]][target % 2];
            rig.apply(Input::Reload(Box::new(with_detectors(&specs))));
        }
    }
}

proptest! {
    #![proptest_config(crate::seeded(300))]

    #[test]
    fn any_history_is_told_in_order_replays_exactly_and_ends_with_nobody_up(
        steps in prop::collection::vec((0..14u8, 0..12usize, 0..1_500u64), 1..40),
    ) {
        let mut rig = Rig::new();
        rig.start("a");
        for (action, target, millis) in steps {
            act(&mut rig, action, target);
            rig.run_for(Span::from_millis(millis));
            rig.engine.detail(&name("a"), span("10s"));
        }
        rig.agents.iter_mut().for_each(|agent| agent.runs = false);
        rig.run("2m");
        for node in rig.engine.status(Depth::Full).nodes {
            prop_assert!(matches!(node.state, State::Down | State::Left | State::Unseen), "{node:?}");
        }
        prop_assert!(rig.events.is_sorted_by(|a, b| a.t_ms <= b.t_ms));

        let mut replay = Engine::new(defaults());
        replay.set_chart_limit(0);
        for (at, input) in &rig.inputs {
            replay.apply(*at, input);
        }
        let told = replay.take_outputs().filter_map(|output| match output {
            Output::Event(event) => Some(*event),
            _ => None,
        });
        prop_assert_eq!(told.collect::<Vec<_>>(), rig.events);
    }
}
