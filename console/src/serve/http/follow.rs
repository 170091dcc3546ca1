//! Keeps one link over HTTP open.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use tokio::time::{Instant, sleep, timeout};
use tracing::{debug, info};

use super::client::Client;
use crate::serve::link::{MAX_FRAME_BYTES, SourceInput};

const FIRST_PAUSE: Duration = Duration::from_millis(25);
/// This is within the time that a hub waits for the rest of its sources.
pub const LONGEST_PAUSE: Duration = Duration::from_millis(400);
/// Silence is counted in waits and not by the clock, so that the hub's own stall is only one.
const WAIT: Duration = Duration::from_millis(500);
const WAITS_BEFORE_RECONNECTING: u32 = 6;

/// How long a link may be silent before it is made anew.
pub fn link_timeout(keep_alive: Duration) -> Duration {
    WAIT.max(keep_alive) * WAITS_BEFORE_RECONNECTING
}

pub async fn follow(client: Arc<Client>, mut input: Box<dyn SourceInput>) {
    let mut pause = FIRST_PAUSE;
    loop {
        let (began, mut was_open) = (Instant::now(), false);
        let Err(error) = read(&client, &mut *input, &mut was_open).await;
        if was_open {
            info!("lost the link to {}: {error:#}", client.name())
        } else {
            debug!("cannot open the link to {}: {error:#}", client.name())
        }
        input.lost(&error);
        pause = if began.elapsed() > LONGEST_PAUSE {
            FIRST_PAUSE
        } else {
            (pause * 2).min(LONGEST_PAUSE)
        };
        sleep(pause).await;
    }
}

/// Sets `opened` once a frame has been taken.
async fn read(
    client: &Client,
    input: &mut dyn SourceInput,
    opened: &mut bool,
) -> Result<Infallible> {
    let thin = input.offer_thinning();
    let mut response = client.open_link(input.wanted(), thin).await?;
    let (mut line, mut waits) = (Vec::new(), 0);
    loop {
        let Ok(chunk) = timeout(WAIT.max(input.keep_alive()), response.chunk()).await else {
            waits += 1;
            ensure!(waits < WAITS_BEFORE_RECONNECTING, "it has gone quiet");
            continue;
        };
        waits = 0;
        let chunk = chunk.map_err(|_| anyhow!("the connection broke"))?;
        let chunk = chunk.context("it closed the link")?;
        for piece in chunk.split_inclusive(|&byte| byte == b'\n') {
            line.extend_from_slice(piece);
            if line.ends_with(b"\n") || line.len() > MAX_FRAME_BYTES {
                ensure!(input.receive(&line)?.is_none(), "it skipped some changes");
                line.clear();
                if !std::mem::replace(opened, true) {
                    info!("opened the link to {}", client.name());
                }
            }
        }
        // A long backlog on this link must not keep the others and the timer waiting.
        tokio::task::yield_now().await;
    }
}
