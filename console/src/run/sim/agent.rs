//! One simulated node: the real sender, as a process that can be killed, frozen and stopped.

use std::net::SocketAddr;

use qualm_common::model::fault::{Fault, FaultKind, MAX_FAULT_LENGTH, Order, OrderId};
use qualm_common::model::id::Name;
use qualm_common::protocol::sender::{self, Note, Sender};
use qualm_common::time::{Moment, Span};
use rand::Rng;

use super::host::Host;
use super::network::{Network, Scheduled};
use super::random::SeededRng;
use super::traffic::Application;

/// About what a default socket buffer holds.
const INBOX: usize = 256;

struct Uplink<'a> {
    node: usize,
    network: &'a mut Network,
    history: &'a mut History,
}

impl sender::Sink for Uplink<'_> {
    fn send(&mut self, monitor: SocketAddr, datagram: &[u8]) {
        self.network.send_to_monitor(self.node, monitor, datagram);
    }

    fn note(&mut self, note: Note) {
        if let Note::Obeyed(_, order) = note {
            self.history.obeyed.push((self.network.now, order));
        }
    }
}

/// What really happened to an agent, which the invariants hold the cluster's story against.
#[derive(Default)]
pub struct History {
    /// When each of its processes started and ended.
    pub lives: Vec<(Moment, Moment)>,
    /// The monitors' orders that it carried out.
    pub obeyed: Vec<(Moment, Order)>,
    pub has_said_goodbye: bool,
}

impl History {
    /// When its last process ended, if one did and none runs.
    pub fn dead_since(&self) -> Option<Moment> {
        self.lives
            .last()
            .map(|&(_, ended)| ended)
            .filter(|&ended| ended != Moment::NEVER)
    }
}

/// A fault that the sender applies to its own traffic.
struct TrafficFault {
    id: OrderId,
    kind: FaultKind,
    ends: Moment,
}

pub struct Agent {
    pub history: History,
    node: usize,
    monitors: Vec<SocketAddr>,
    config: sender::Config,
    host: Host,
    application: Option<Application>,
    rng: SeededRng,
    sender: Option<Sender>,
    leaving: bool,
    /// There is no process before the later of these.
    stopped_until: Moment,
    crashed_until: Moment,
    paused_until: Moment,
    faults: Vec<TrafficFault>,
    /// When the sender must be told of them again: it is new, or has cut them to its limit.
    reminder: Moment,
    /// What arrived while the host was not running.
    inbox: Vec<Box<[u8]>>,
    /// The sender's deadline, and when the host will serve it.
    timer: (Moment, Moment),
    /// Any other wake in the queue is stale.
    wakes: Moment,
}

impl Agent {
    pub fn new(
        node: usize,
        monitors: Vec<SocketAddr>,
        config: sender::Config,
        host: Host,
        application: Option<Application>,
        rng: SeededRng,
    ) -> Self {
        Self {
            history: History::default(),
            node,
            monitors,
            config,
            host,
            application,
            rng,
            sender: None,
            leaving: false,
            stopped_until: Moment::ZERO,
            crashed_until: Moment::ZERO,
            paused_until: Moment::ZERO,
            faults: Vec::new(),
            reminder: Moment::NEVER,
            inbox: Vec::new(),
            timer: (Moment::NEVER, Moment::NEVER),
            wakes: Moment::NEVER,
        }
    }

    pub fn name(&self) -> &Name {
        &self.config.name
    }

    pub fn start_at(&mut self, start: Moment, network: &mut Network) {
        self.stopped_until = start;
        self.plan_traffic(network);
        self.plan_wake(network);
    }

    pub fn wake(&mut self, network: &mut Network) {
        let now = network.now;
        if now != self.wakes {
            return;
        }
        self.wakes = Moment::NEVER;
        if self.sender.is_none() && self.starts(now) <= now {
            self.boot(now);
        }
        if self.frozen_until(now).is_none() {
            if self.reminder <= now {
                self.remind(network);
            }
            self.with_sender(network, |sender, clock, sink| sender.wake(clock, sink));
            self.timer = (Moment::NEVER, Moment::NEVER);
            for datagram in std::mem::take(&mut self.inbox) {
                self.deliver(&datagram, network);
            }
        }
        self.plan_wake(network);
    }

    pub fn receive(&mut self, datagram: Box<[u8]>, network: &mut Network) {
        if self.frozen_until(network.now).is_none() {
            self.deliver(&datagram, network);
        } else if self.sender.is_some() && self.inbox.len() < INBOX {
            self.inbox.push(datagram);
        }
        self.plan_wake(network);
    }

    /// The application shares the host's fate: it sends nothing while that is dead or frozen.
    pub fn send_traffic(&mut self, network: &mut Network) {
        let runs = self.sender.is_some() && !self.leaving;
        if let Some(plan) = self.application.as_ref().map(|running| running.plan)
            && runs
            && self.frozen_until(network.now).is_none()
        {
            let message = vec![b'.'; plan.size];
            for _ in 0..plan.count {
                network.datagrams.application_sent.add(plan.size);
                self.with_sender(network, |s, clock, sink| s.relay(clock, &message, sink));
            }
            self.plan_wake(network);
        }
        self.plan_traffic(network);
    }

    /// A crash is a kill and a pause is a freeze, so neither sends a last word.
    pub fn obey(&mut self, id: OrderId, order: Order, network: &mut Network) {
        let now = network.now;
        match order {
            Order::Begin(Fault { kind, length }) => {
                let ends = now + length;
                match kind {
                    FaultKind::Crash => {
                        self.exit(now);
                        self.crashed_until = ends;
                    }
                    FaultKind::Pause => self.paused_until = ends,
                    _ => {
                        self.faults.retain(|s| s.kind.name() != kind.name());
                        self.faults.push(TrafficFault { id, kind, ends });
                        self.remind(network);
                    }
                }
            }
            Order::Recover => {
                (self.crashed_until, self.paused_until) = (now, now);
                self.faults.clear();
                self.with_sender(network, |s, clock, sink| s.obey(clock, id, order, sink));
            }
        }
        self.plan_wake(network);
    }

    pub fn stop(&mut self, length: Span, network: &mut Network) {
        self.stopped_until = network.now + length;
        self.leaving = self.sender.is_some();
        self.history.has_said_goodbye |= self.leaving;
        self.with_sender(network, |sender, clock, sink| sender.goodbye(clock, sink));
        self.plan_wake(network);
    }

    fn boot(&mut self, now: Moment) {
        let clock = self.host.clock(now);
        let mut sender = Sender::new(self.config.clone(), self.rng.random(), clock);
        sender.set_monitors(clock, &self.monitors);
        self.history.lives.push((now, Moment::NEVER));
        self.sender = Some(sender);
        self.reminder = now;
    }

    fn exit(&mut self, now: Moment) {
        if let Some((_, ended)) = self.history.lives.last_mut() {
            *ended = now.min(*ended);
        }
        (self.sender, self.leaving) = (None, false);
        self.inbox.clear();
    }

    fn remind(&mut self, network: &mut Network) {
        let now = network.now;
        self.reminder = Moment::NEVER;
        self.faults.retain(|faults| faults.ends > now);
        for index in 0..self.faults.len() {
            let TrafficFault { id, kind, ends } = self.faults[index];
            let length = self.host.clock(ends).since(self.host.clock(now));
            if length > MAX_FAULT_LENGTH {
                self.reminder = now + MAX_FAULT_LENGTH / 2;
            }
            let order = Order::Begin(Fault { kind, length });
            self.with_sender(network, |s, clock, sink| s.obey(clock, id, order, sink));
        }
    }

    fn deliver(&mut self, datagram: &[u8], network: &mut Network) {
        self.with_sender(network, |s, clock, sink| s.receive(clock, datagram, sink));
    }

    fn with_sender(
        &mut self,
        network: &mut Network,
        act: impl FnOnce(&mut Sender, Moment, &mut Uplink<'_>),
    ) {
        if let Some(sender) = &mut self.sender {
            let (node, clock) = (self.node, self.host.clock(network.now));
            act(
                sender,
                clock,
                &mut Uplink {
                    node,
                    network,
                    history: &mut self.history,
                },
            );
        }
    }

    fn starts(&self, now: Moment) -> Moment {
        let soonest = self.stopped_until.max(self.crashed_until);
        self.host.start_time(soonest.max(now))
    }

    fn frozen_until(&mut self, now: Moment) -> Option<Moment> {
        let paused = Some(self.paused_until).filter(|&until| until > now);
        self.host.stalled_until(now).max(paused)
    }

    fn plan_traffic(&mut self, network: &mut Network) {
        if let Some(at) = self.application.as_mut().and_then(Iterator::next) {
            network.schedule(at, self.node, Scheduled::Traffic);
        }
    }

    fn plan_wake(&mut self, network: &mut Network) {
        let now = network.now;
        let next = match self.sender.as_ref().map(Sender::next_wake) {
            Some(deadline) if deadline != Moment::NEVER || !self.leaving => {
                if deadline != self.timer.0 {
                    self.timer = (deadline, self.host.timer(deadline));
                }
                let unread = if self.inbox.is_empty() {
                    Moment::NEVER
                } else {
                    now
                };
                let due = self.timer.1.min(self.reminder).min(unread);
                due.max(self.frozen_until(now).unwrap_or(now))
            }
            _ => {
                self.exit(now);
                self.starts(now)
            }
        };
        if std::mem::replace(&mut self.wakes, next) != next {
            network.schedule(next, self.node, Scheduled::Wake);
        }
    }
}
