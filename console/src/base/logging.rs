//! The log of a running process, on standard error. Any wing writes to it with `tracing`'s macros.

use std::io::{self, Write};
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::Duration;

use anyhow::{Result, ensure};
use qualm_common::text::printable;
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::filter::{Targets, filter_fn};
use tracing_subscriber::fmt::FormatFields;
use tracing_subscriber::fmt::format::{DefaultFields, Writer};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use super::clock::wall_clock;

/// The modules that a filter and a line can name. The last stands for all the others.
const PARTS: [&str; 7] = ["alert", "http", "hub", "link", "monitor", "nats", "qualm"];
const QUEUED_LINES: usize = 16_384;
/// An exit waits this long for a standard error that is blocked.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

/// A level, and levels for single parts, as in `warn,hub=debug`.
#[derive(Clone, Debug)]
pub struct LogFilter(Targets);

impl FromStr for LogFilter {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let targets: Targets = text.to_lowercase().replace(' ', "").parse()?;
        for (part, _) in &targets {
            ensure!(
                PARTS.contains(&part),
                "{part:?} is neither a level (off, error, warn, info, debug, trace) nor a part ({})",
                PARTS.join(", ")
            );
        }
        let level = targets.default_level().unwrap_or(Level::INFO.into());
        Ok(Self(targets.with_default(level)))
    }
}

/// Libraries belong to no part and are never logged, since their messages may hold credentials.
fn part_of(metadata: &Metadata<'_>) -> Option<&'static str> {
    let path = Some(metadata.target()).filter(|path| path.starts_with("qualm::"))?;
    path.rsplit("::")
        .find_map(|module| PARTS.into_iter().find(|&part| part == module))
}

enum Message {
    Line(String),
    Flush(SyncSender<()>),
}

/// Hands lines to a thread of their own, so that a blocked standard error holds up no verdict.
struct LineQueue {
    messages: SyncSender<Message>,
    dropped: Arc<AtomicU64>,
}

impl<S: Subscriber> Layer<S> for LineQueue {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = DefaultFields::new().format_fields(Writer::new(&mut text), event);
        let part = part_of(event.metadata()).unwrap_or_default();
        let line = line(*event.metadata().level(), part, &text);
        if self.messages.try_send(Message::Line(line)).is_err() {
            self.dropped.fetch_add(1, Relaxed);
        }
    }
}

fn line(level: Level, part: &str, text: &str) -> String {
    format!("{} {level:>5} {part}: {}\n", wall_clock(), printable(text))
}

fn write_lines(messages: Receiver<Message>, dropped: &AtomicU64) {
    for message in messages {
        match message {
            Message::Line(mut text) => {
                if let count @ 1.. = dropped.swap(0, Relaxed) {
                    let loss =
                        format!("{count} lines of the log were dropped, since it was blocked");
                    text += &line(Level::WARN, "qualm", &loss);
                }
                // With standard error gone there is nobody left to tell.
                let _ = io::stderr().write_all(text.as_bytes());
            }
            Message::Flush(done) => drop(done),
        }
    }
}

/// Dropping it waits for the queued lines to be written.
pub struct Logging(SyncSender<Message>);

impl Logging {
    pub fn start(LogFilter(targets): LogFilter) -> Result<Self> {
        let (messages, queued) = mpsc::sync_channel(QUEUED_LINES);
        let queue = LineQueue {
            messages: messages.clone(),
            dropped: Arc::default(),
        };
        let dropped = queue.dropped.clone();
        std::thread::Builder::new()
            .name("log".into())
            .spawn(move || write_lines(queued, &dropped))?;
        let filter = filter_fn(move |metadata| {
            part_of(metadata).is_some_and(|part| targets.would_enable(part, metadata.level()))
        });
        tracing::subscriber::set_global_default(
            tracing_subscriber::registry().with(queue).with(filter),
        )?;
        Ok(Self(messages))
    }
}

impl Drop for Logging {
    fn drop(&mut self) {
        let (done, written) = mpsc::sync_channel(0);
        if self.0.try_send(Message::Flush(done)).is_ok() {
            let _ = written.recv_timeout(FLUSH_TIMEOUT);
        }
    }
}
