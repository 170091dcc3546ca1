//! The agent's state machine. The real agent, the swarm and the simulator all drive it.
//!
//! A driver gives it the monitors' addresses, calls [`Sender::wake`] at or after
//! [`Sender::next_wake`], and passes it whatever arrives. Any call may move the next wake.

mod choice;
mod contact;
mod faults;
mod handshake;
mod inbound;
mod latency;
mod link;
mod note;
mod relay;
mod schedule;
mod stream;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;

use faults::{Fate, Faults};
use latency::Meter;
use link::Link;
pub use note::Note;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha12Rng;
use relay::Relay;
use schedule::Schedule;

use crate::lazy::Selection;
use crate::model::fault::{Order, OrderId};
use crate::model::id::{Incarnation, Labels, Name};
use crate::model::message::{MAX_INTERVAL, MIN_INTERVAL, Pressure, Profile, Report};
use crate::protocol::auth::NodeKey;
use crate::protocol::wire::Body;
use crate::time::{Moment, Span};

#[derive(Clone, Debug)]
pub struct Config {
    pub name: Name,
    pub interval: Span,
    pub labels: Labels,
    pub key: Option<NodeKey>,
    /// Whether monitors may order faults. [`Sender::obey`] works either way.
    pub allow_faults: bool,
    /// How many monitors it beats to, if it has that many.
    pub fanout: usize,
    pub selection: Selection,
}

impl Config {
    pub fn new(name: Name, interval: Span) -> Self {
        Self {
            name,
            interval,
            labels: Labels::default(),
            key: None,
            allow_faults: false,
            fanout: 2,
            selection: Selection::default(),
        }
    }
}

pub trait Sink {
    fn send(&mut self, to: SocketAddr, datagram: &[u8]);

    /// Something for the log. Each is said once, until it changes.
    fn note(&mut self, _note: Note) {}

    /// The host's pressure since this was last asked, `period` ago.
    fn pressure(&mut self, _period: Span) -> Pressure {
        Pressure::default()
    }
}

/// What every link says about the agent, and proves it with.
struct Identity {
    profile: Profile,
    /// Rises with each change of the profile.
    revision: u32,
    key: NodeKey,
    /// When this incarnation began. Its clock counts from there.
    born: Moment,
}

pub struct Sender {
    identity: Identity,
    interval: Span,
    fanout: usize,
    selection: Selection,
    /// In order of preference.
    links: Vec<Link>,
    /// When the links next need more than their beats.
    chores_due: Moment,
    schedule: Schedule,
    meter: Meter,
    faults: Faults,
    relay: Relay,
    random: ChaCha12Rng,
    leaving: bool,
}

impl Sender {
    /// Its first slot is `now`. On a real network `seed` must be secret and new at each start.
    pub fn new(config: Config, seed: [u8; 32], now: Moment) -> Self {
        let mut random = ChaCha12Rng::from_seed(seed);
        let interval = config.interval.clamp(MIN_INTERVAL, MAX_INTERVAL);
        let profile = Profile {
            name: config.name,
            incarnation: Incarnation(random.random()),
            labels: config.labels,
            monitors: Vec::new(),
            allows_faults: config.allow_faults,
        };
        Self {
            identity: Identity {
                profile,
                revision: 0,
                key: config.key.unwrap_or(NodeKey::NONE),
                born: now,
            },
            interval,
            fanout: config.fanout.max(1),
            selection: config.selection,
            links: Vec::new(),
            chores_due: Moment::NEVER,
            schedule: Schedule::starting(now, interval),
            meter: Meter::new(now),
            faults: Faults::default(),
            relay: Relay::default(),
            random,
            leaving: false,
        }
    }

    pub fn profile(&self) -> &Profile {
        &self.identity.profile
    }

    /// Sessions under the old key carry on until those under the new one are open.
    pub fn set_key(&mut self, now: Moment, key: NodeKey) {
        if key != self.identity.key {
            self.identity.key = key;
            self.links.iter_mut().for_each(Link::renew);
            self.chores_due = now;
        }
    }

    /// The beat that is already due announces it, so that no monitor is surprised.
    pub fn set_interval(&mut self, interval: Span) {
        self.interval = interval.clamp(MIN_INTERVAL, MAX_INTERVAL);
    }

    /// [`Moment::NEVER`] once its last goodbye has left.
    pub fn next_wake(&self) -> Moment {
        let partings = self.links.iter().map(Link::parting_due);
        let partings = partings.fold(Moment::NEVER, Moment::min);
        if self.leaving {
            return partings;
        }
        let always = partings.min(self.faults.next_due());
        if self.faults.is_frozen() {
            return always;
        }
        let beats = self.links.iter().map(Link::beat_due);
        beats.fold(
            always.min(self.chores_due).min(self.schedule.next()),
            Moment::min,
        )
    }

    /// Does all that is due. How far `now` is past a slot is reported as scheduling latency.
    pub fn wake(&mut self, now: Moment, sink: &mut impl Sink) {
        for link in &mut self.links {
            link.repeat_parting(now, sink);
        }
        if self.leaving {
            return;
        }
        self.serve_faults(now, sink);
        if !self.faults.is_frozen() {
            self.beat(now, sink);
            self.do_chores(now, sink);
        }
    }

    fn beat(&mut self, now: Moment, sink: &mut impl Sink) {
        let report = self.measure(now, sink);
        for index in 0..self.links.len() {
            let link = &mut self.links[index];
            if !link.is_open() {
                continue;
            }
            let born = self.identity.born;
            let beat = link.stream.beat(now, born, self.interval, report.is_some());
            let body = match (beat, &report) {
                (beat, Some(report)) => {
                    let lazy = self.relay.is_used().then(|| link.stream.laziness());
                    Body::Report(
                        beat,
                        Box::new(Report {
                            lazy,
                            ..report.clone()
                        }),
                    )
                }
                (Some(beat), None) => Body::Beat(beat),
                (None, None) => continue,
            };
            self.send_through_faults(now, index, body, sink);
        }
    }

    fn measure(&mut self, now: Moment, sink: &mut impl Sink) -> Option<Report> {
        let lateness = self.schedule.serve(now, self.interval)?;
        self.meter.record(lateness, self.interval);
        let mut report = self.meter.report(now, self.interval)?;
        report.pressure = sink.pressure(report.period);
        self.relay.report_drops(now, sink);
        Some(report)
    }

    /// For beats and answers. Control messages and relayed data go straight to their link.
    fn send_through_faults(
        &mut self,
        now: Moment,
        index: usize,
        body: Body<'static>,
        sink: &mut impl Sink,
    ) {
        let link = &mut self.links[index];
        match self.faults.fate(link.monitor, &mut self.random) {
            Fate::Pass => link.send(now, &body, sink),
            Fate::Hold(delay) => self.faults.hold(now + delay, link.address, body),
            Fate::Drop => {}
        }
    }

    /// Carries out an order of the driver's own, and announces it as it would a monitor's.
    pub fn obey(&mut self, now: Moment, id: OrderId, order: Order, sink: &mut impl Sink) {
        if !self.leaving {
            self.faults.obey(now, id, order);
            self.serve_faults(now, sink);
        }
    }

    fn serve_faults(&mut self, now: Moment, sink: &mut impl Sink) {
        // Before a crash ends, so that the answer to a recover order finds a session to leave by.
        for notice in self.faults.due_notices(now) {
            for link in &mut self.links {
                link.send(now, &Body::Notice(notice), sink);
            }
        }
        while let Some((address, body)) = self.faults.release(now) {
            if let Some(link) = self.links.iter_mut().find(|l| l.address == address) {
                link.send(now, &body, sink);
            }
        }
        if self.faults.expire(now) {
            self.reincarnate(now);
        }
    }

    /// Starts afresh, as a restarted process would.
    fn reincarnate(&mut self, now: Moment) {
        self.identity.profile.incarnation = Incarnation(self.random.random());
        self.identity.born = now;
        self.schedule = Schedule::starting(now, self.interval);
        self.meter = Meter::new(now);
        self.links.retain(|link| link.listed);
        for link in &mut self.links {
            *link = Link::new(link.address, self.schedule);
        }
        self.chores_due = now;
    }

    /// Stops beating. Go on waking it until [`Self::next_wake`] is never, for the repeats.
    pub fn goodbye(&mut self, now: Moment, sink: &mut impl Sink) {
        self.leaving = true;
        for link in &mut self.links {
            link.part(now, Body::Goodbye, sink);
        }
    }
}
