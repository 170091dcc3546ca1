//! Hands out a recording, on the reader's own thread and a few at a time.

use anyhow::{Context, Result};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::base::recorded::Excerpt;
use crate::base::server::Server;
use crate::recording::{Log, Window};

/// An excerpt is held in memory on its way.
const EXCERPT_BYTES: u64 = 32 << 20;
static TRANSFERS: Semaphore = Semaphore::const_new(4);

fn take_turn() -> Result<SemaphorePermit<'static>> {
    let busy = "it is busy with four transfers, which is the limit: try again";
    TRANSFERS.try_acquire().ok().context(busy)
}

/// The transfer counts against the limit until the permit is dropped.
pub fn open_recording(
    server: &dyn Server,
    window: &Window,
) -> Result<(Log, SemaphorePermit<'static>)> {
    let turn = take_turn()?;
    let path = server.recording()?.context("it keeps no recording")?;
    Ok((Log::open(&path, window)?, turn))
}

pub fn excerpt_of(server: &dyn Server, excerpt: &Excerpt) -> Result<Vec<u8>> {
    // A hub holds its turn while it waits, which also ends a loop of hubs.
    let turn = take_turn()?;
    if let Some(answer) = server.forward(excerpt) {
        return answer;
    }
    drop(turn);
    let (log, _turn) = open_recording(server, &Window::between(excerpt.since, excerpt.until))?;
    let mut bytes = Vec::new();
    log.latest(EXCERPT_BYTES).copy_to(&mut bytes)?;
    Ok(bytes)
}
