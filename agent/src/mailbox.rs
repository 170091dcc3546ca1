//! How other threads and signal handlers reach the driver, which sleeps in `poll`.

use std::io::{self, Read, Write};
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use qualm_common::model::condition::Condition;
use qualm_common::protocol::auth::NodeKey;
use qualm_common::protocol::sender::WatchedService;

use crate::error::Error;
use crate::host::RealJob;
use crate::services::CheckResult;

const CAPACITY: usize = 1_024;

pub enum Message {
    Monitors(Vec<SocketAddr>),
    Key(NodeKey),
    Payload(Vec<u8>),
    Service(Box<WatchedService>),
    Checked(CheckResult),
    Condition(Box<Condition>),
    /// A real order, with what it hit or why it was refused.
    CarriedOut(Box<(RealJob, Result<String, String>)>),
    /// The agent stops once its monitors have all its conditions, or have had their time.
    StopOnceTold,
    Stop {
        goodbye: bool,
    },
    Fail(Error),
}

#[derive(Clone, Debug)]
pub struct MailboxHandle {
    messages: SyncSender<Message>,
    wake_pipe: Arc<UnixStream>,
    /// Signal handlers set these flags, since they may not allocate a message.
    pub stop: Arc<AtomicBool>,
    pub reload: Arc<AtomicBool>,
}

impl MailboxHandle {
    /// Waits for room. Does nothing if the driver has ended.
    pub fn send(&self, message: Message) {
        if self.messages.send(message).is_ok() {
            self.wake();
        }
    }

    /// Returns false if there is no room, or the driver has ended.
    pub fn try_send(&self, message: Message) -> bool {
        let taken = self.messages.try_send(message).is_ok();
        self.wake();
        taken
    }

    pub fn wake(&self) {
        // A full pipe wakes the driver anyway.
        let _ = (&*self.wake_pipe).write(&[0]);
    }

    /// Has a signal raise one of these flags, and wake the driver.
    pub fn on_signal(&self, signal: i32, flag: &Arc<AtomicBool>) -> io::Result<()> {
        signal_hook::flag::register(signal, Arc::clone(flag))?;
        signal_hook::low_level::pipe::register(signal, self.wake_pipe.try_clone()?).map(drop)
    }
}

pub struct Mailbox {
    messages: Receiver<Message>,
    wake_pipe: UnixStream,
    pub handle: MailboxHandle,
}

impl Mailbox {
    pub fn new() -> io::Result<Self> {
        let (wake_pipe, write_end) = UnixStream::pair()?;
        wake_pipe.set_nonblocking(true)?;
        write_end.set_nonblocking(true)?;
        let (queue, messages) = sync_channel(CAPACITY);
        let handle = MailboxHandle {
            messages: queue,
            wake_pipe: Arc::new(write_end),
            stop: Arc::default(),
            reload: Arc::default(),
        };
        Ok(Self {
            messages,
            wake_pipe,
            handle,
        })
    }

    /// The descriptor is readable while there may be messages.
    pub fn descriptor(&self) -> BorrowedFd<'_> {
        self.wake_pipe.as_fd()
    }

    /// Call before taking the messages, so that a later one wakes the driver again.
    pub fn clear_wakeups(&self) {
        // An empty pipe is no error here.
        let _ = (&self.wake_pipe).read(&mut [0; 512]);
    }

    pub fn take(&self) -> Option<Message> {
        let stop = self.handle.stop.swap(false, Ordering::Relaxed);
        let stop = stop.then_some(Message::Stop { goodbye: true });
        stop.or_else(|| self.messages.try_recv().ok())
    }

    pub fn take_reload(&self) -> bool {
        self.handle.reload.swap(false, Ordering::Relaxed)
    }
}
