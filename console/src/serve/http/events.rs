//! The journal as server-sent events.

use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use tokio::time::{Instant, timeout_at};

use crate::base::journal::{Batch, Journal};
use crate::base::server::Server;
use crate::serve::link::Position;

/// Keeps proxies from closing a quiet stream, and finds clients that are gone.
const COMMENT_EVERY: Duration = Duration::from_secs(15);

fn gap(reason: &str) -> String {
    format!("event: gap\ndata: {{\"reason\":\"{reason}\"}}\n\n")
}

/// Gives where to read from, and what to say first. That has the id of the entry before, so that a
/// client which is cut off before its first event still misses none. Before entry 0 the id wraps.
fn opening(journal: &Journal, after: Option<&str>) -> (u64, String) {
    let greeting = ": qualm\n".to_owned();
    let next = |seen: &Position| seen.number.wrapping_add(1);
    let (from, text) = match after.map(str::parse::<Position>) {
        None => (journal.end(), greeting),
        Some(Ok(seen)) if seen.run == journal.id && next(&seen) <= journal.end() => {
            (next(&seen), greeting)
        }
        Some(Ok(_)) => (0, gap("restarted")),
        Some(Err(_)) => (0, greeting),
    };
    let (run, number) = (journal.id, from.wrapping_sub(1));
    (from, format!("{text}id: {}\n\n", Position { run, number }))
}

fn render(run: u32, batch: &Batch) -> String {
    let mut text = String::new();
    if batch.missed > 0 {
        text = gap("overrun");
    }
    for (number, event) in batch.events() {
        if let Ok(json) = serde_json::to_string(event) {
            let _ = write!(text, "id: {}\ndata: {json}\n\n", Position { run, number });
        }
    }
    text
}

/// Streams from now on, or from after the event with the id `after`. Any other word gives all that is kept.
pub fn follow(server: Arc<dyn Server>, after: Option<&str>) -> impl Stream<Item = Bytes> + use<> {
    let (from, first) = opening(server.journal(), after);
    let rest = stream::unfold((server, from), async |(server, mut from)| {
        let (journal, deadline) = (server.journal(), Instant::now() + COMMENT_EVERY);
        let text = loop {
            let Ok(batch) = timeout_at(deadline, journal.read_async(from)).await else {
                break ":\n\n".to_owned();
            };
            from = batch.next();
            let text = render(journal.id, &batch);
            if !text.is_empty() {
                break text;
            }
        };
        Some((text, (server, from)))
    });
    stream::iter([first]).chain(rest).map(Bytes::from)
}
