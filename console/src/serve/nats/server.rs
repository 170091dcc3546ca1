//! A monitor's end of the bus.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use async_nats::Message;
use futures_util::StreamExt;
use qualm_agent::sys::Clock;
use tokio::sync::Semaphore;
use tracing::{debug, info};

use super::channel::Channel;
use super::connection::Connector;
use super::parts::{Connection, pack_frame};
use super::proof::Challenges;
use super::remote::{BusCommand, Challenge, Request, pack};
use crate::base::server::Server;
use crate::config::{BusConfig, SubjectPart};
use crate::serve::http::{self, ServerState};
use crate::serve::limits::{FRAME_BYTES, MAX_REQUEST_BYTES};
use crate::serve::link::{self, Publisher, Query, Resend};

const MAX_ANSWERS_AT_ONCE: usize = 32;
/// One snapshot serves everyone who listens, so many hubs cost no more than one.
const BETWEEN_SNAPSHOTS: Duration = Duration::from_millis(200);

pub struct BusServer {
    server: Arc<dyn Server>,
    prefix: SubjectPart,
    name: SubjectPart,
    http: SocketAddr,
    http_state: Arc<ServerState>,
    /// It outlives each connection, so that it goes on from where it was.
    publisher: Publisher,
    last_snapshot: Option<Instant>,
    clock: Clock,
    challenges: Challenges,
    answering: Arc<Semaphore>,
}

enum Job {
    Answer(Query),
    Challenge(Challenge),
    Command(BusCommand),
}

impl BusServer {
    pub fn new(server: Arc<dyn Server>, http: &http::HttpServer, config: &BusConfig) -> Self {
        let name = config.name.clone().unwrap_or_else(|| {
            let host = nix::unistd::gethostname().unwrap_or_default();
            SubjectPart::sanitised(&format!("{}-{}", host.display(), http.address.port()))
        });
        Self {
            publisher: Publisher::new(Arc::clone(&server), FRAME_BYTES, Resend::default()),
            server,
            prefix: config.prefix.clone(),
            name,
            http: http.address,
            http_state: Arc::clone(&http.state),
            last_snapshot: None,
            clock: Clock::start(),
            challenges: Challenges::default(),
            answering: Arc::new(Semaphore::new(MAX_ANSWERS_AT_ONCE)),
        }
    }

    pub async fn run(mut self, mut connector: Connector) {
        loop {
            // The connector has warned of a server that it cannot join.
            let _ = connector
                .run_on_next(|connection| self.serve(connection))
                .await;
        }
    }

    async fn serve(&mut self, connection: Connection) -> Result<Infallible> {
        let client = &connection.client;
        let subject = |channel: Channel| channel.subject(&self.prefix, &self.name);
        let link = subject(Channel::Link);
        let mut resends = client.subscribe(subject(Channel::Resend)).await?;
        let mut requests = client.subscribe(subject(Channel::Ask)).await?;
        loop {
            tokio::select! {
                frames = self.publisher.next() => {
                    for frame in frames? {
                        connection.send(&link, pack_frame(frame)?).await?;
                    }
                }
                Some(message) = resends.next() => self.resend(&message.payload),
                Some(message) = requests.next() => self.answer(&connection, message),
            }
        }
    }

    fn resend(&mut self, request: &[u8]) {
        let Ok(resend) = serde_json::from_slice::<Resend>(request) else {
            return self.server.health().shed("bus_requests", 1);
        };
        let run = self.server.journal().id;
        if resend.from.is_none_or(|from| from.run != run) {
            // The hub asks again for as long as it lacks one.
            if (self.last_snapshot).is_some_and(|last| last.elapsed() < BETWEEN_SNAPSHOTS) {
                return;
            }
            self.last_snapshot = Some(Instant::now());
        }
        self.publisher.resend(resend);
    }

    fn answer(&mut self, connection: &Connection, message: Message) {
        // Otherwise an asker could make the monitor publish where only monitors may.
        let replies = Channel::Reply.subject(&self.prefix, "");
        let inbox = message.reply.filter(|inbox| inbox.starts_with(&replies));
        let permit = Arc::clone(&self.answering).try_acquire_owned();
        let (Some(inbox), Ok(permit)) = (inbox, permit) else {
            return self.server.health().shed("bus_requests", 1);
        };
        let job = self.admit(&message.payload);
        let job = job.inspect_err(|error| debug!("refused a request: {error:#}"));
        let (connection, server) = (connection.clone(), Arc::clone(&self.server));
        let work = move || match job? {
            Job::Answer(query) => link::answer(&*server, query),
            Job::Command(BusCommand { command, origin }) => Ok(serde_json::to_vec(
                &link::carry_out(&*server, command, &origin),
            )?),
            Job::Challenge(challenge) => Ok(serde_json::to_vec(&challenge)?),
        };
        tokio::spawn(async move {
            if let Ok(reply) = tokio::task::spawn_blocking(|| pack(work())).await {
                // The asker gives up by itself if the connection has broken.
                let _ = connection.send(&inbox, reply).await;
            }
            drop(permit);
        });
    }

    fn admit(&mut self, request: &[u8]) -> Result<Job> {
        let fits = request.len() <= MAX_REQUEST_BYTES;
        ensure!(fits, "the request is over the limit of 16 KiB");
        let now = self.clock.now();
        match serde_json::from_slice(request).context("the request is malformed")? {
            Request::Read(query) => Ok(Job::Answer(query)),
            Request::Challenge => {
                let (challenge, http) = (rand::random(), self.http);
                self.challenges.open(now, challenge);
                Ok(Job::Challenge(Challenge { challenge, http }))
            }
            Request::Command(signed) => {
                let (name, operators) = (self.name.to_string(), self.http_state.operators());
                let (text, holder) = self.challenges.redeem(now, &name, signed, operators)?;
                let BusCommand { command, origin } = serde_json::from_str(&text)?;
                let holder = holder.as_deref().unwrap_or("operator");
                let origin = format!("{holder} on the bus for {origin}");
                info!(
                    "a command from {origin:.200}: {}",
                    serde_json::json!(command)
                );
                Ok(Job::Command(BusCommand { command, origin }))
            }
        }
    }
}
