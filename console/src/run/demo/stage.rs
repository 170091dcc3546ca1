//! The thread that owns the agent processes, and plays the scenario's steps and the user's keys on them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use anyhow::Result;
use qualm_agent::sys::Clock;
use qualm_common::model::fault::{Fault, FaultKind, MAX_FAULT_LENGTH, Notice, Order, OrderId};
use qualm_common::model::id::Name;
use qualm_common::model::input::Command;
use qualm_common::time::Span;

use super::actor::Actor;
use crate::base::observer::Observer;
use crate::config::{Action, Step};
use crate::run::monitor::Monitor;

const TURN: Duration = Duration::from_millis(10);
const SCRIPT: &str = "scenario";

/// For one node, or with no name for all.
pub struct Cue {
    pub node: Option<Name>,
    pub order: Order,
    pub origin: String,
}

/// The agent cannot fake these as well as the kernel does them.
pub fn is_done_by_signal(fault: &Fault) -> bool {
    matches!(fault.kind, FaultKind::Crash | FaultKind::Pause)
}

pub struct Stage {
    pub actors: Vec<Actor>,
    pub steps: VecDeque<Step>,
    pub monitor: Arc<Monitor>,
    pub clock: Clock,
}

impl Stage {
    /// Until nobody can give cues any more. The children die with this thread, even on `kill -9`.
    pub fn run(mut self, cues: &Receiver<Cue>) {
        loop {
            let now = self.clock.now();
            while let Some(step) = self.steps.pop_front_if(|step| step.at <= now) {
                let played = self.play(step.action);
                self.warn_of(played);
            }
            for index in 0..self.actors.len() {
                let actor = &mut self.actors[index];
                let acted = actor
                    .act(now)
                    .map_err(|e| anyhow::anyhow!("cannot start {}: {e}", actor.name));
                self.warn_of(acted);
            }
            match cues.recv_timeout(TURN) {
                Ok(cue) => {
                    let followed = self.follow(&cue);
                    self.warn_of(followed);
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn warn_of(&self, result: Result<()>) {
        if let Err(error) = result {
            self.monitor.health().warn("demo", format!("{error:#}"));
        }
    }

    fn follow(&mut self, cue: &Cue) -> Result<()> {
        for index in 0..self.actors.len() {
            if cue
                .node
                .as_ref()
                .is_none_or(|node| *node == self.actors[index].name)
            {
                self.perform(index, cue.order, &cue.origin)?;
            }
        }
        Ok(())
    }

    fn play(&mut self, action: Action) -> Result<()> {
        match action {
            Action::Fault { node, fault } if is_done_by_signal(&fault) => {
                self.perform(node, Order::Begin(fault), SCRIPT)
            }
            Action::Fault { node, fault } => {
                let fault = Fault {
                    length: fault.length.min(MAX_FAULT_LENGTH),
                    ..fault
                };
                let node = self.actors[node].name.clone();
                self.monitor.submit(Command::Inject { node, fault }, SCRIPT)
            }
            Action::Stop { node, length } => {
                self.actors[node].terminate();
                self.actors[node].dead_until = self.clock.now() + length;
                Ok(())
            }
            Action::Stall(length) => self.monitor.stall(length),
            Action::Command(command) => self.monitor.submit(command, SCRIPT),
        }
    }

    fn perform(&mut self, index: usize, order: Order, origin: &str) -> Result<()> {
        let (now, actor) = (self.clock.now(), &mut self.actors[index]);
        let witness = |node: &Name, order| {
            let notice = Notice {
                id: OrderId(rand::random()),
                order,
                obeyed: true,
                age: Span::ZERO,
            };
            self.monitor.submit(
                Command::Witness {
                    node: node.clone(),
                    notice,
                },
                origin,
            )
        };
        match order {
            Order::Begin(Fault {
                kind: FaultKind::Crash,
                length,
            }) => {
                // Whatever else it suffered from dies with the process.
                witness(&actor.name, Order::Recover)?;
                actor.kill();
                (actor.dead_until, actor.paused_until) = (now + length, now);
            }
            Order::Begin(pause) => actor.paused_until = now + pause.length,
            Order::Recover => actor.recover(now),
        }
        witness(&actor.name, order)
    }
}
