//! An agent on a thread of its own.

use std::thread::JoinHandle;

use qualm_common::protocol::wire::MAX_PAYLOAD;
use qualm_common::time::Moment;

use crate::builder::Builder;
use crate::driver::Driver;
use crate::error::{Context, Error};
use crate::log::Log;
use crate::mailbox::{MailboxHandle, Message};
use crate::resolve::{Monitors, system_lookup};

/// A running agent. Dropping it says goodbye, which takes about 30 ms. Dropped during a panic
/// it says nothing, so that the node goes `down`.
#[derive(Debug)]
#[must_use = "the agent stops when it is dropped"]
pub struct Agent {
    handle: MailboxHandle,
    thread: Option<JoinHandle<()>>,
}

impl Builder {
    /// Starts beating, without waiting for a monitor to answer. It waits for names to be looked
    /// up only if it must check that they are on loopback: with no key, and not `insecure`.
    pub fn start(self) -> Result<Agent, Error> {
        if self.is_local_only() {
            Monitors::parse(&self.monitors, true)?.refresh(system_lookup, &Log::none())?;
        }
        let mut driver = Driver::new(&self)?;
        let handle = driver.handle();
        let run = move || {
            if self.realtime {
                driver.use_realtime_priority();
            }
            if let Err(error) = driver.run_until(Moment::NEVER) {
                self.log.write(format_args!("stopped: {error}"));
            }
        };
        let thread = std::thread::Builder::new().name("qualm-agent".into());
        let thread = Some(thread.spawn(run).context("cannot start a thread")?);
        Ok(Agent { handle, thread })
    }
}

impl Agent {
    /// Relays a datagram to one monitor's `--forward` address, at most once, and perhaps in place
    /// of a beat. It never blocks: false means that it is over 65,527 bytes or that 1,024 are
    /// already waiting.
    pub fn send(&self, payload: &[u8]) -> bool {
        payload.len() <= MAX_PAYLOAD && self.handle.try_send(Message::Payload(payload.to_vec()))
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        self.handle.send(Message::Stop {
            goodbye: !std::thread::panicking(),
        });
        // Its panic has been printed already, and a drop must not raise another.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
