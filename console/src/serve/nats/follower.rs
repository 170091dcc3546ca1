//! A hub's end of the bus.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use async_nats::{Client, Message};
use futures_util::StreamExt;
use tokio::sync::watch;

use super::channel::Channel;
use super::connection::Connector;
use super::parts::{Reassembler, unpack_frame};
use super::remote::{BusAccess, RemoteMonitor};
use crate::config::{BusConfig, Credentials};
use crate::serve::link::{MAX_FRAME_BYTES, Resend, Sink, SourceInput};

/// Every frame after a gap shows it again, and one request is enough for them all.
const BETWEEN_RESENDS: Duration = Duration::from_millis(90);
/// The longest that a request is given to be met, however many have come to nothing.
const LONGEST_BETWEEN_RESENDS: Duration = Duration::from_secs(2);
const BETWEEN_SWEEPS: Duration = Duration::from_secs(1);

struct Source {
    input: Box<dyn SourceInput>,
    reassembler: Reassembler,
    heard: Instant,
    /// The latest request, when to repeat it, and how long it was given.
    asked: Option<(Resend, Instant, Duration)>,
}

impl Source {
    /// Gives what to ask the monitor for.
    fn receive(&mut self, message: Message) -> Result<Option<Resend>> {
        self.heard = Instant::now();
        let Some(frame) = self.reassembler.add(message)? else {
            return Ok(None);
        };
        let Some(wanted) = self.input.receive(&unpack_frame(frame)?)? else {
            return Ok(None);
        };
        let timeout = match self.asked {
            Some((asked, again, _)) if asked == wanted && self.heard < again => return Ok(None),
            Some((asked, _, given)) if asked == wanted => given.mul_f32(1.5),
            _ => BETWEEN_RESENDS,
        };
        let timeout = timeout.min(LONGEST_BETWEEN_RESENDS);
        self.asked = Some((wanted, self.heard + timeout, timeout));
        Ok(Some(wanted))
    }
}

pub struct Follower {
    hub: Arc<dyn Sink>,
    access: BusAccess,
    client: watch::Sender<Option<Client>>,
    forget_after: Duration,
    sources: BTreeMap<String, Source>,
}

impl Follower {
    pub fn new(hub: Arc<dyn Sink>, config: &BusConfig, credentials: &Credentials) -> Self {
        let client = watch::Sender::new(None);
        Self {
            access: BusAccess {
                runtime: hub.runtime().clone(),
                client: client.subscribe(),
                prefix: config.prefix.clone(),
                token_file: credentials.token_file.clone(),
            },
            hub,
            client,
            forget_after: config.forget_after.into(),
            sources: BTreeMap::new(),
        }
    }

    pub async fn run(mut self, mut connector: Connector) {
        loop {
            match connector
                .run_on_next(|connection| self.listen(connection.client))
                .await
            {
                Ok(()) => _ = self.client.send_replace(None),
                Err(error) => {
                    for source in self.sources.values_mut() {
                        source.input.lost(&error);
                        // It is the hub that is away, so the monitor is not to be forgotten.
                        source.heard = Instant::now();
                    }
                }
            }
        }
    }

    async fn listen(&mut self, client: Client) -> Result<Infallible> {
        self.client.send_replace(Some(client.clone()));
        let all_links = Channel::Link.subject(&self.access.prefix, "*");
        let mut frames = client.subscribe(all_links).await?;
        let mut sweeps = tokio::time::interval(BETWEEN_SWEEPS);
        loop {
            tokio::select! {
                message = frames.next() => match message {
                    Some(message) => self.receive(&client, message).await?,
                    None => bail!("the connection broke"),
                },
                _ = sweeps.tick() => {
                    self.sources.retain(|_, source| source.heard.elapsed() < self.forget_after);
                }
            }
            // A long backlog must not keep the hub's timer waiting.
            tokio::task::yield_now().await;
        }
    }

    async fn receive(&mut self, client: &Client, message: Message) -> Result<()> {
        let name = message.subject.rsplit('.').next().unwrap_or_default();
        let subject = Channel::Resend.subject(&self.access.prefix, name);
        let source = match self.source(name) {
            Ok(source) => source,
            Err(error) => {
                let warning = format!("a monitor on the bus is left out: {error:#}");
                self.hub.health().warn("bus monitors", warning);
                return Ok(());
            }
        };
        match source.receive(message) {
            Ok(Some(wanted)) => {
                (client.publish(subject, serde_json::to_vec(&wanted)?.into())).await?
            }
            Ok(None) => {}
            Err(error) => source.input.lost(&error),
        }
        Ok(())
    }

    fn source(&mut self, name: &str) -> Result<&mut Source> {
        let vacant = match self.sources.entry(name.to_owned()) {
            Entry::Occupied(known) => return Ok(known.into_mut()),
            Entry::Vacant(vacant) => vacant,
        };
        let monitor = RemoteMonitor {
            access: self.access.clone(),
            name: name.to_owned(),
        };
        let input = self.hub.add_source(name, Arc::new(monitor))?;
        tracing::info!("found the monitor {name} on the bus");
        Ok(vacant.insert(Source {
            input,
            reassembler: Reassembler::new(MAX_FRAME_BYTES),
            heard: Instant::now(),
            asked: None,
        }))
    }
}
