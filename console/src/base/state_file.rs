//! One JSON file in a state folder, which a monitor or a hub reads at its start and then keeps current.

use std::fmt::Display;
use std::fs::{self, File, TryLockError};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender};
use std::thread::{self, JoinHandle};

use anyhow::{Context, Result, bail, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::base::clock::wall_clock;
use crate::base::files;
use crate::base::health::Health;

/// Room for the most nodes that a monitor may hold, each with all the labels that it may have.
const MAX_BYTES: u64 = 256 << 20;

/// What a state file holds. It has a `version` field, which a later release may raise.
pub trait Stored: Serialize + DeserializeOwned + Send + 'static {
    const FILE: &str;
    const VERSION: u32;
}

/// Holds a state folder, so that no other process of the same kind uses it.
pub struct StateFolder {
    path: PathBuf,
    _lock: File,
    health: Arc<Health>,
}

impl StateFolder {
    /// A monitor locks the folder itself and a hub a file in it, so that one of each can share it.
    pub fn open(path: &Path, lock_file: Option<&str>, health: Arc<Health>) -> Result<Self> {
        files::create_folder(path)?;
        let (lock, user) = match lock_file {
            Some(name) => (File::create(path.join(name)), "hub"),
            None => (File::open(path), "qualm"),
        };
        let lock = lock.with_context(|| format!("cannot open {}", path.display()))?;
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            bail!(
                "another {user} is using the state folder {}",
                path.display()
            );
        }
        Ok(Self {
            path: path.to_owned(),
            _lock: lock,
            health,
        })
    }

    /// A damaged file is set aside, since a process that will not start is worse than one that forgot.
    pub fn read<T: Stored>(&self) -> Result<Option<T>> {
        let (file, mut bytes) = (self.path.join(T::FILE), Vec::new());
        let shown = file.display();
        match File::open(&file).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut bytes)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            read => read.with_context(|| format!("cannot read {shown}"))?,
        };
        check_version::<T>(&bytes, &shown)?;
        serde_json::from_slice(&bytes).map(Some).or_else(|error| {
            let aside = file.with_extension(format!("damaged-{}", wall_clock().0));
            fs::rename(&file, &aside)
                .with_context(|| format!("cannot set the damaged {shown} aside"))?;
            let warning = format!(
                "{shown} is damaged ({error}): it is kept as {}",
                aside.display()
            );
            self.health.warn(&format!("damaged {}", T::FILE), warning);
            Ok(None)
        })
    }

    pub fn start_saving<T: Stored>(self: &Arc<Self>) -> Result<Saver<T>> {
        let (folder, (queue, queued)) = (Arc::clone(self), mpsc::sync_channel(1));
        let save = move || {
            let (mut saved, mut last) = (String::new(), Ok(()));
            for stored in queued {
                last = folder.write(&stored, &mut saved);
                match &last {
                    Ok(()) => folder.health.clear(T::FILE),
                    Err(error) => folder.health.warn(T::FILE, format!("{error:#}")),
                }
            }
            if let Err(error) = last {
                tracing::error!("{error:#}");
            }
        };
        let thread = thread::Builder::new().name("state".into()).spawn(save)?;
        Ok(Saver { queue, thread })
    }

    fn write<T: Stored>(&self, stored: &T, saved: &mut String) -> Result<()> {
        let text = serde_json::to_string(stored)? + "\n";
        if text != *saved {
            files::write_private(&self.path.join(T::FILE), &text, true)?;
            *saved = text;
        }
        Ok(())
    }
}

/// Text that is too damaged to show a version passes.
pub fn check_version<T: Stored>(bytes: &[u8], file: impl Display) -> Result<()> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    let version = serde_json::from_slice(bytes).map_or(0, |Versioned { version }| version);
    ensure!(
        version <= T::VERSION,
        "{file} is of version {version}, from a newer qualm: upgrade this one"
    );
    Ok(())
}

/// Writes on a thread of its own, so that a slow disk never holds a verdict up.
pub struct Saver<T> {
    queue: SyncSender<T>,
    thread: JoinHandle<()>,
}

impl<T> Saver<T> {
    /// False if the disk is still busy with an earlier one.
    pub fn offer(&self, stored: T) -> bool {
        self.queue.try_send(stored).is_ok()
    }

    /// Waits until this last one is written.
    pub fn finish(self, stored: T) {
        // Both fail only if the thread has panicked, which it has then said.
        let _ = self.queue.send(stored);
        drop(self.queue);
        let _ = self.thread.join();
    }
}
