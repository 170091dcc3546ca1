//! The engine's thread: read, judge only what was read, do others' errands, and sleep.

use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::Duration;

use anyhow::Result;
use qualm_agent::sys::{BatchSocket, Clock};
use qualm_common::engine::SWEEP;
use qualm_common::model::event::WallTime;
use qualm_common::model::input::Input;
use qualm_common::time::{Moment, Span};

use super::pipeline::Pipeline;
use super::state::Saver;
use crate::base::clock::wall_clock;
use crate::base::health::Health;
use crate::base::journal::Journal;

/// The longest sleep, and so the longest that an errand waits.
const TICK: Span = Span::from_millis(10);
/// What the kernel charges for two datagrams. With less for each node, a long nap might overflow.
const BUFFER_A_NODE: usize = 2_048;
const CLOCK_TOLERANCE_MS: i64 = 50;

pub type Errand = Box<dyn FnOnce(&mut Driver) + Send>;

pub struct Driver {
    pub pipeline: Pipeline,
    pub journal: Arc<Journal>,
    pub stopping: bool,
    /// Gillen's SL: the longest recent turn of the loop.
    pub turn_length: Span,
    socket: BatchSocket,
    clock: Clock,
    health: Arc<Health>,
    saver: Option<Saver>,
    buffer_bytes: usize,
    /// When the next read should be over. Much later than that is a stall.
    next_read: Moment,
    held_until: Moment,
    last_arrival: Moment,
    /// The wall clock at moment zero, as the engine was last told it.
    epoch: Option<WallTime>,
}

impl Driver {
    pub fn new(
        pipeline: Pipeline,
        (socket, clock): (BatchSocket, Clock),
        saver: Option<Saver>,
        journal: Arc<Journal>,
        health: Arc<Health>,
    ) -> Self {
        let mut driver = Self {
            pipeline,
            journal,
            stopping: false,
            turn_length: Span::ZERO,
            buffer_bytes: socket.buffer_bytes(),
            socket,
            clock,
            health,
            saver,
            next_read: Moment::NEVER,
            held_until: Moment::ZERO,
            last_arrival: Moment::ZERO,
            epoch: None,
        };
        driver.check_wall_clock();
        driver
    }

    pub fn run(mut self, errands: &Receiver<Errand>) {
        while !self.stopping {
            let (started, emptied) = self.read();
            self.judge(started, emptied);
            self.turn_length = self
                .clock
                .now()
                .since(started)
                .max(self.turn_length.scaled(0.999));
            // One at a time, so that a crowd of viewers cannot keep it from the socket.
            let errand = errands.try_recv().map(|errand| errand(&mut self));
            if emptied && errand.is_err() {
                self.sleep();
            }
        }
        self.pipeline.publish(&self.journal);
        let Pipeline {
            engine,
            mut recorder,
            ..
        } = self.pipeline;
        recorder.input(engine.now(), &Input::Drained);
        let saved = self.saver.map_or(Ok(()), |saver| saver.finish(&engine));
        // A disk that was full is worth saying, but the monitor did its job.
        for error in [saved, recorder.finish()]
            .into_iter()
            .filter_map(Result::err)
        {
            tracing::error!("{error:#}");
        }
    }

    /// Gives when the read began, and whether all that had arrived by then is now applied.
    fn read(&mut self) -> (Moment, bool) {
        let started = self.clock.now();
        let emptied = self.socket.receive().unwrap_or_else(|error| {
            self.health
                .warn("socket", format!("cannot read beats: {error}"));
            std::thread::sleep(TICK.into());
            false
        });
        let dropped = self.socket.new_drops();
        let now = self.clock.now();
        // The engine must hear of its own trouble before it hears of what happened meanwhile.
        let stall_after = self.pipeline.engine.settings().stall_after;
        let oldest = self
            .socket
            .datagrams()
            .next()
            .map_or(now, |first| first.arrived);
        let lags = oldest > self.held_until && now.since(oldest) > stall_after + TICK;
        if now.since(self.next_read) > stall_after || lags {
            self.held_until = now;
            self.pipeline.apply(&Input::Stalled { until: now });
        }
        if dropped > 0 {
            self.held_until = now;
            self.pipeline.apply(&Input::Dropped {
                count: dropped,
                until: now,
            });
        }
        self.next_read = now;
        self.pipeline.take_batch(&self.socket);
        (started, emptied)
    }

    fn judge(&mut self, started: Moment, emptied: bool) {
        // With more still queued, it is drained only as far as the last datagram read.
        let drained_to = if emptied { started } else { Moment::ZERO };
        self.pipeline.apply_at(drained_to, &Input::Drained);
        self.check_wall_clock();
        self.pipeline.send(&self.socket, self.clock);
        self.pipeline.publish(&self.journal);
        let Pipeline {
            engine,
            roster_changed,
            ..
        } = &mut self.pipeline;
        if let Some(saver) = &mut self.saver {
            saver.save_if_due(engine, roster_changed);
        }
        self.health.pulse(engine.is_blind());
    }

    fn check_wall_clock(&mut self) {
        let before = self.clock.now();
        let epoch = wall_clock().carried(before, Moment::ZERO);
        let has_stepped = self
            .epoch
            .is_none_or(|told| (told.0 - epoch.0).abs() > CLOCK_TOLERANCE_MS);
        // Being descheduled between the two clocks would look like a step.
        if has_stepped && (self.epoch.is_none() || self.clock.now().since(before) < SWEEP) {
            self.epoch = Some(epoch);
            let at = self.pipeline.engine.now();
            self.pipeline
                .apply(&Input::Clock(epoch.carried(Moment::ZERO, at)));
        }
    }

    /// A wake-up costs far more than a datagram, so a busy socket is left to fill for a moment.
    /// The kernel's timestamps keep the times exact.
    fn sleep(&mut self) {
        let (now, engine) = (self.clock.now(), &self.pipeline.engine);
        let settings = engine.settings();
        let tick = TICK
            .min(settings.keep_alive / 2)
            .min(settings.stall_after / 2);
        let idle = engine
            .next_due()
            .since(now)
            .min(tick)
            .max(Span::from_micros(500));
        let nap = if self.pipeline.is_forwarding() {
            Span::from_micros(250)
        } else if self.buffer_bytes < engine.node_count() * BUFFER_A_NODE {
            Span::from_millis(1)
        } else {
            idle.max(Span::from_millis(4))
        };
        let has_read = self.socket.datagrams().next().is_some();
        let is_busy = has_read && now.since(self.last_arrival) < nap * 2;
        if has_read {
            self.last_arrival = now;
        }
        if is_busy {
            self.next_read += nap;
            std::thread::sleep(Duration::from(nap));
        } else {
            self.next_read += idle;
            self.socket.wait(idle);
        }
    }
}
