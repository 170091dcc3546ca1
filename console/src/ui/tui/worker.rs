//! A thread that works for the console until it is dropped.

use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;
use std::{io, thread};

/// A thread that is waiting for the network is left behind after this long.
const JOIN_TIMEOUT: Duration = Duration::from_millis(300);

pub struct Worker<T> {
    requests: Option<Sender<T>>,
    /// Nothing is sent on this channel. It closes when the thread ends.
    ended: Receiver<()>,
    timeout: Duration,
}

impl<T: Send + 'static> Worker<T> {
    /// `work` must return once its channel has closed.
    pub fn spawn(name: &str, work: impl FnOnce(Receiver<T>) + Send + 'static) -> io::Result<Self> {
        let (requests, inbox) = mpsc::channel();
        let (alive, ended) = mpsc::channel();
        thread::Builder::new()
            .name(name.to_owned())
            .spawn(move || {
                work(inbox);
                drop(alive);
            })?;
        Ok(Self {
            requests: Some(requests),
            ended,
            timeout: JOIN_TIMEOUT,
        })
    }

    /// Waits longer on drop, for work that quitting should not cut short.
    pub fn awaited_for(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    pub fn send(&self, request: T) {
        // A thread that has panicked has said so on standard error.
        let _ = self.requests.as_ref().map(|inbox| inbox.send(request));
    }
}

impl<T> Drop for Worker<T> {
    fn drop(&mut self) {
        self.requests = None;
        let _ = self.ended.recv_timeout(self.timeout);
    }
}
