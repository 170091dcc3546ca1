//! Questions to sources. The wait ends when a source's link does, so a frozen one holds nobody up.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use serde::de::DeserializeOwned;

use super::Hub;
use super::upstream::Upstream;
use crate::serve::link::{Query, decode};

const CHECK_LINK_EVERY: Duration = Duration::from_millis(50);

type Awaited = Receiver<Result<Vec<u8>>>;

fn send(upstream: &Upstream, query: &Query) -> Result<Awaited> {
    let (remote, query) = (Arc::clone(&upstream.remote), query.clone());
    let (reply, awaited) = mpsc::channel();
    let asker = std::thread::Builder::new().name("question".to_owned());
    asker.spawn(move || drop(reply.send(remote.ask(&query))))?;
    Ok(awaited)
}

impl Hub {
    pub(super) fn ask<T: DeserializeOwned>(&self, upstream: &Upstream, query: &Query) -> Result<T> {
        self.wait(upstream, &send(upstream, query)?)
    }

    /// All at once, so that the slowest alone sets the wait.
    pub(super) fn ask_all<T: DeserializeOwned>(
        &self,
        upstreams: &[Arc<Upstream>],
        query: &Query,
    ) -> Vec<Result<T>> {
        let sent: Vec<_> = upstreams.iter().map(|up| (up, send(up, query))).collect();
        let answers = sent.into_iter().map(|(up, sent)| self.wait(up, &sent?));
        answers.collect()
    }

    fn wait<T: DeserializeOwned>(&self, upstream: &Upstream, awaited: &Awaited) -> Result<T> {
        loop {
            match awaited.recv_timeout(CHECK_LINK_EVERY) {
                Ok(answer) => return decode(&answer?),
                Err(RecvTimeoutError::Disconnected) => bail!("{} gave no answer", upstream.name),
                Err(RecvTimeoutError::Timeout) => ensure!(
                    self.responsive().iter().any(|up| up.name == upstream.name),
                    "the link to {} was lost before it answered",
                    upstream.name
                ),
            }
        }
    }
}
