//! Name lookups and the key file. Either may block, so they get a thread where no beat waits on them.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::Duration;

use qualm_common::protocol::auth::NodeKey;

use crate::builder::Log;
use crate::error::{Context, Error};
use crate::key_file;
use crate::mailbox::{Letter, Post};
use crate::resolve::{Monitors, ask_system};

const ROUND: Duration = Duration::from_secs(2);
/// While all is well. A failing name or a silent monitor is looked up every round.
const ROUNDS_BETWEEN_LOOKUPS: u32 = 15;

/// The thread ends once this is dropped.
pub struct Upkeep {
    hurry: SyncSender<()>,
    troubled: Arc<AtomicBool>,
}

pub struct WatchedKey {
    path: PathBuf,
    key: NodeKey,
    failing: bool,
}

struct Worker {
    monitors: Monitors,
    key: Option<WatchedKey>,
    troubled: Arc<AtomicBool>,
    post: Post,
    log: Log,
}

impl Upkeep {
    /// Starts no thread if there is nothing to look after.
    pub fn start(
        monitors: Monitors,
        key: Option<WatchedKey>,
        post: Post,
        log: Log,
    ) -> Result<Self, Error> {
        let (hurry, hurried) = sync_channel(1);
        let troubled = Arc::<AtomicBool>::default();
        if monitors.has_names() || key.is_some() {
            let worker = Worker {
                monitors,
                key,
                troubled: Arc::clone(&troubled),
                post,
                log,
            };
            let thread = std::thread::Builder::new().name("qualm-upkeep".into());
            (thread.spawn(move || worker.run(&hurried))).context("cannot start a thread")?;
        }
        Ok(Self { hurry, troubled })
    }

    /// Has everything read again now.
    pub fn hurry(&self) {
        // It is hurrying already, or has nothing to do.
        let _ = self.hurry.try_send(());
    }

    /// Whether some monitor does not answer, and so may have moved.
    pub fn set_troubled(&self, troubled: bool) {
        self.troubled.store(troubled, Ordering::Relaxed);
    }
}

impl Worker {
    fn run(mut self, hurried: &Receiver<()>) {
        // Only at the start is it the operator's mistake. Later, the last good addresses stay.
        if let Err(error) = self.look_up() {
            return self.post.deliver(Letter::Fail(error));
        }
        for round in (1..=ROUNDS_BETWEEN_LOOKUPS).cycle() {
            let hurry = match hurried.recv_timeout(ROUND) {
                Err(RecvTimeoutError::Disconnected) => return,
                waited => waited.is_ok(),
            };
            if let Some(key) = self.key.as_mut().and_then(|k| k.changed(&self.log)) {
                self.post.deliver(Letter::Key(key));
            }
            let troubled = self.troubled.load(Ordering::Relaxed) || self.monitors.is_failing();
            if hurry || troubled || round == ROUNDS_BETWEEN_LOOKUPS {
                let _ = self.look_up();
            }
        }
    }

    fn look_up(&mut self) -> Result<(), Error> {
        let before = self.monitors.addresses();
        let outcome = self.monitors.refresh(ask_system, &self.log);
        let after = self.monitors.addresses();
        if after != before {
            self.post.deliver(Letter::Monitors(after));
        }
        outcome
    }
}

impl WatchedKey {
    /// None for a pipe, which can be read only once.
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
                log.say(format_args!("took a new key from {}", self.path.display()));
                self.key = key.clone();
                return Some(key);
            }
            Err(error) if !was_failing => log.say(format_args!("keeping the old key: {error}")),
            _ => {}
        }
        None
    }
}
