//! Name lookups and the key file. Either may block, so they get a thread where no beat waits on them.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::Duration;

use qualm_common::protocol::auth::NodeKey;

use crate::error::{Context, Error};
use crate::key_file;
use crate::log::Log;
use crate::mailbox::{MailboxHandle, Message};
use crate::resolve::{Monitors, system_lookup};

const ROUND: Duration = Duration::from_secs(2);
/// This holds while all is well. A failing name or a silent monitor is looked up every round.
const ROUNDS_BETWEEN_LOOKUPS: u32 = 15;

/// The thread ends once this is dropped.
pub struct Refresher {
    refresh_now: SyncSender<()>,
    unanswered: Arc<AtomicBool>,
}

pub struct WatchedKey {
    path: PathBuf,
    key: NodeKey,
    failing: bool,
}

struct Worker {
    monitors: Monitors,
    key: Option<WatchedKey>,
    unanswered: Arc<AtomicBool>,
    handle: MailboxHandle,
    log: Log,
}

impl Refresher {
    /// Starts no thread if there is nothing to look after.
    pub fn start(
        monitors: Monitors,
        key: Option<WatchedKey>,
        handle: MailboxHandle,
        log: Log,
    ) -> Result<Self, Error> {
        let (refresh_now, requests) = sync_channel(1);
        let unanswered = Arc::<AtomicBool>::default();
        if monitors.has_names() || key.is_some() {
            let worker = Worker {
                monitors,
                key,
                unanswered: Arc::clone(&unanswered),
                handle,
                log,
            };
            let thread = std::thread::Builder::new().name("qualm-upkeep".into());
            (thread.spawn(move || worker.run(&requests))).context("cannot start a thread")?;
        }
        Ok(Self {
            refresh_now,
            unanswered,
        })
    }

    /// Has everything read again now.
    pub fn refresh_now(&self) {
        // A request is waiting already, or there is no thread.
        let _ = self.refresh_now.try_send(());
    }

    /// Whether some monitor does not answer, and so may have moved.
    pub fn set_unanswered(&self, unanswered: bool) {
        self.unanswered.store(unanswered, Ordering::Relaxed);
    }
}

impl Worker {
    fn run(mut self, requests: &Receiver<()>) {
        // Only the first lookup can stop the agent. Later, the last good addresses stay.
        if let Err(error) = self.look_up() {
            return self.handle.send(Message::Fail(error));
        }
        for round in (1..=ROUNDS_BETWEEN_LOOKUPS).cycle() {
            let requested = match requests.recv_timeout(ROUND) {
                Err(RecvTimeoutError::Disconnected) => return,
                waited => waited.is_ok(),
            };
            if let Some(key) = self.key.as_mut().and_then(|k| k.changed(&self.log)) {
                self.handle.send(Message::Key(key));
            }
            let unanswered = self.unanswered.load(Ordering::Relaxed) || self.monitors.is_failing();
            if requested || unanswered || round == ROUNDS_BETWEEN_LOOKUPS {
                let _ = self.look_up();
            }
        }
    }

    fn look_up(&mut self) -> Result<(), Error> {
        let before = self.monitors.addresses();
        let outcome = self.monitors.refresh(system_lookup, &self.log);
        let after = self.monitors.addresses();
        if after != before {
            self.handle.send(Message::Monitors(after));
        }
        outcome
    }
}

impl WatchedKey {
    /// Gives None for a pipe, which can be read only once.
    pub fn new(path: PathBuf, key: NodeKey) -> Option<Self> {
        path.is_file().then_some(Self {
            path,
            key,
            failing: false,
        })
    }

    fn changed(&mut self, log: &Log) -> Option<NodeKey> {
        let read = key_file::read(&self.path, NodeKey::parse_file);
        let was_failing = std::mem::replace(&mut self.failing, read.is_err());
        match read {
            Ok(key) if key != self.key => {
                log.write(format_args!("took a new key from {}", self.path.display()));
                self.key = key.clone();
                return Some(key);
            }
            Err(error) if !was_failing => log.write(format_args!("keeping the old key: {error}")),
            _ => {}
        }
        None
    }
}
