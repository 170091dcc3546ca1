//! How other threads and signal handlers reach the driver, which sleeps in `poll`.

use std::io::{self, Read, Write};
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use qualm_common::protocol::auth::NodeKey;

use crate::error::Error;

const CAPACITY: usize = 1_024;

pub enum Letter {
    Monitors(Vec<SocketAddr>),
    Key(NodeKey),
    Payload(Vec<u8>),
    Stop { goodbye: bool },
    Fail(Error),
}

#[derive(Clone, Debug)]
pub struct Post {
    letters: SyncSender<Letter>,
    bell: Arc<UnixStream>,
    /// Set by signal handlers, which may not allocate a letter.
    pub stop: Arc<AtomicBool>,
    pub reload: Arc<AtomicBool>,
}

impl Post {
    /// Waits for room. Does nothing if the driver has ended.
    pub fn deliver(&self, letter: Letter) {
        if self.letters.send(letter).is_ok() {
            self.ring();
        }
    }

    /// False if there is no room, or the driver has ended.
    pub fn offer(&self, letter: Letter) -> bool {
        let taken = self.letters.try_send(letter).is_ok();
        self.ring();
        taken
    }

    pub fn ring(&self) {
        // A full pipe is ringing already.
        let _ = (&*self.bell).write(&[0]);
    }

    /// Has a signal raise one of this post's flags, and wake the driver.
    pub fn on_signal(&self, signal: i32, flag: &Arc<AtomicBool>) -> io::Result<()> {
        signal_hook::flag::register(signal, Arc::clone(flag))?;
        signal_hook::low_level::pipe::register(signal, self.bell.try_clone()?).map(drop)
    }
}

pub struct Mailbox {
    letters: Receiver<Letter>,
    bell: UnixStream,
    pub post: Post,
}

impl Mailbox {
    pub fn new() -> io::Result<Self> {
        let (bell, ringer) = UnixStream::pair()?;
        bell.set_nonblocking(true)?;
        ringer.set_nonblocking(true)?;
        let (sender, letters) = sync_channel(CAPACITY);
        let post = Post {
            letters: sender,
            bell: Arc::new(ringer),
            stop: Arc::default(),
            reload: Arc::default(),
        };
        Ok(Self {
            letters,
            bell,
            post,
        })
    }

    /// Readable while there may be letters.
    pub fn bell(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }

    /// Call before taking the letters, so that a later one rings anew.
    pub fn silence(&self) {
        // Nothing to read is as good as having read it.
        let _ = (&self.bell).read(&mut [0; 512]);
    }

    pub fn take(&self) -> Option<Letter> {
        let stop = self.post.stop.swap(false, Ordering::Relaxed);
        let stop = stop.then_some(Letter::Stop { goodbye: true });
        stop.or_else(|| self.letters.try_recv().ok())
    }

    pub fn take_reload(&self) -> bool {
        self.post.reload.swap(false, Ordering::Relaxed)
    }
}
