//! Sends a recording as it is read from the disk.

use std::io::{self, BufWriter, Write};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use axum::body::{Body, Bytes};
use futures_util::stream::poll_fn;
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;
use tokio::sync::mpsc;

use crate::base::server::Server;
use crate::recording::{When, Window};
use crate::serve::link::open_recording;

const CHUNK_BYTES: usize = 256 << 10;
const CHUNKS_QUEUED: usize = 4;
/// A reader that takes nothing for this long loses its turn.
const READER_TIMEOUT: Duration = Duration::from_secs(30);

/// The parameters of `GET /v1/recording`.
#[derive(Default, Serialize, Deserialize)]
pub struct RecordingPart {
    pub since: Option<String>,
    pub until: Option<String>,
    /// Only about this much of its end is wanted.
    pub bytes: Option<u64>,
}

impl RecordingPart {
    pub fn window(&self) -> Result<Window> {
        let parsed = |text: &Option<String>| text.as_deref().map(str::parse::<When>).transpose();
        Ok(Window {
            since: parsed(&self.since)?,
            until: parsed(&self.until)?,
        })
    }
}

/// None marks the end, without which the reader must not take what it got for the whole.
struct Chunks(mpsc::Sender<Option<Bytes>>, Handle);

impl Chunks {
    fn send(&self, chunk: Option<Bytes>) -> io::Result<()> {
        let sending = async { tokio::time::timeout(READER_TIMEOUT, self.0.send(chunk)).await };
        self.1.block_on(sending)?.map_err(io::Error::other)
    }
}

impl Write for Chunks {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.send(Some(Bytes::copy_from_slice(bytes)))?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// It blocks while the recording is opened, so call it from one of the runtime's blocking threads.
pub fn body(server: &Arc<dyn Server>, window: &Window, bytes: Option<u64>) -> Result<Body> {
    let (log, turn) = open_recording(&**server, window)?;
    let log = bytes.map_or(log.clone(), |bytes| log.latest(bytes));
    let (sender, mut chunks) = mpsc::channel(CHUNKS_QUEUED);
    tokio::task::spawn_blocking(move || -> Result<()> {
        let _turn = turn;
        let mut out = BufWriter::with_capacity(CHUNK_BYTES, Chunks(sender, Handle::current()));
        log.copy_to(&mut out)?;
        out.flush()?;
        Ok(out.get_ref().send(None)?)
    });
    let next = move |context: &mut std::task::Context<'_>| {
        chunks.poll_recv(context).map(|received| match received {
            Some(chunk) => chunk.map(Ok),
            None => Some(Err(io::Error::other("the transfer broke off"))),
        })
    };
    Ok(Body::from_stream(poll_fn(next)))
}
