//! Questions and commands from a hub to a monitor on the bus.
//!
//! The names in [`Request`], [`Challenge`], [`Signed`] and [`BusCommand`] cross the bus as JSON.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use async_nats::{Client, StatusCode};
use bytes::Bytes;
use futures_util::StreamExt;
use qualm_common::model::input::Command;
use qualm_common::text::printable;
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::channel::Channel;
use super::parts::Reassembler;
use super::proof::Signed;
use crate::base::command_outcome::CommandOutcome;
use crate::config::SubjectPart;
use crate::serve::limits::{ANSWER_TIMEOUT, MAX_ANSWER_BYTES, read_answer};
use crate::serve::link::{Query, Remote, decode};
use crate::serve::{local_token, token};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Read(Query),
    /// It is answered with a [`Challenge`].
    Challenge,
    Command(Signed),
}

#[derive(Serialize, Deserialize)]
pub struct Challenge {
    pub challenge: u64,
    /// The address under which the monitor files its token, if it has none configured.
    pub http: SocketAddr,
}

/// The text that a [`Signed`] request holds. It is answered with a [`CommandOutcome`].
#[derive(Serialize, Deserialize)]
pub struct BusCommand {
    pub command: Command,
    pub origin: String,
}

/// Why a request got no answer.
#[derive(Debug)]
enum NoAnswer {
    /// The monitor never had the request, or did not admit it.
    NotTaken(anyhow::Error),
    /// The request has left, so the monitor may have acted on it.
    Lost(anyhow::Error),
}

impl NoAnswer {
    fn not_taken(error: impl Into<anyhow::Error>) -> Self {
        Self::NotTaken(error.into())
    }

    fn into_error(self) -> anyhow::Error {
        let (Self::NotTaken(error) | Self::Lost(error)) = self;
        error
    }
}

/// Gives `-` and the reason, or `+` and the answer. The answer is compressed, so that a large
/// status does not hold up the keep-alives behind it.
pub fn pack(answer: Result<Vec<u8>>) -> Bytes {
    let packed = answer.and_then(|json| Ok(zstd::encode_all(&json[..], 1)?));
    match packed {
        Ok(packed) => [b"+", &packed[..]].concat().into(),
        Err(error) => format!("-{error:#}").into(),
    }
}

fn unpack(reply: &[u8]) -> Result<Vec<u8>, NoAnswer> {
    let decompress = |packed| read_answer(zstd::Decoder::new(packed)?);
    match reply.split_first() {
        Some((b'+', packed)) => decompress(packed).map_err(NoAnswer::Lost),
        Some((b'-', why)) => {
            let why = String::from_utf8_lossy(why);
            Err(NoAnswer::NotTaken(anyhow!("{}", printable(&why))))
        }
        _ => Err(NoAnswer::Lost(anyhow!(
            "the answer is not that of a qualm monitor"
        ))),
    }
}

/// What a hub needs to reach any monitor.
#[derive(Clone)]
pub struct BusAccess {
    pub runtime: Handle,
    pub client: watch::Receiver<Option<Client>>,
    pub prefix: SubjectPart,
    pub token_file: Option<PathBuf>,
}

pub struct RemoteMonitor {
    pub access: BusAccess,
    pub name: String,
}

impl RemoteMonitor {
    async fn exchange(&self, request: Vec<u8>) -> Result<Bytes, NoAnswer> {
        let BusAccess { client, prefix, .. } = &self.access;
        let mut clients = client.clone();
        let Some(client) = clients.borrow_and_update().clone() else {
            return Err(NoAnswer::NotTaken(anyhow!("the bus is out of reach")));
        };
        let inbox = Channel::Reply.subject(prefix, SubjectPart::random());
        let subscribed = client.subscribe(inbox.clone()).await;
        let mut replies = subscribed.map_err(NoAnswer::not_taken)?;
        let subject = Channel::Ask.subject(prefix, &self.name);
        let published = client
            .publish_with_reply(subject, inbox, request.into())
            .await;
        published.map_err(NoAnswer::not_taken)?;
        let mut reassembler = Reassembler::new(MAX_ANSWER_BYTES);
        loop {
            let reply = tokio::select! {
                reply = replies.next() => reply,
                _ = clients.changed() => None,
            };
            let Some(reply) = reply else {
                return Err(NoAnswer::Lost(anyhow!("the connection to the bus broke")));
            };
            if reply.status == Some(StatusCode::NO_RESPONDERS) {
                return Err(NoAnswer::NotTaken(anyhow!(
                    "{} is not on the bus",
                    self.name
                )));
            }
            if let Some(whole) = reassembler.add(reply).map_err(NoAnswer::Lost)? {
                return Ok(whole);
            }
        }
    }

    fn request(&self, request: &Request) -> Result<Vec<u8>, NoAnswer> {
        let request = serde_json::to_vec(request).map_err(NoAnswer::not_taken)?;
        let exchange = async { tokio::time::timeout(ANSWER_TIMEOUT, self.exchange(request)).await };
        match self.access.runtime.block_on(exchange) {
            Ok(reply) => unpack(&reply?),
            Err(_) => Err(NoAnswer::Lost(anyhow!("{} does not answer", self.name))),
        }
    }

    /// Fetches a challenge from the monitor, and answers it with an operator's token.
    fn sign(&self, command: &BusCommand) -> Result<Signed> {
        let answer = self
            .request(&Request::Challenge)
            .map_err(NoAnswer::into_error)?;
        let Challenge { challenge, http } = serde_json::from_slice(&answer)?;
        let token = match &self.access.token_file {
            Some(path) => token::read_first(path)?,
            None => {
                let found = local_token::find(&format!("http://{http}").parse()?);
                let needed = "this needs an operator's token (see --token-file)";
                found.context(needed)?.1
            }
        };
        Ok(Signed::new(
            &token,
            &self.name,
            challenge,
            serde_json::to_string(command)?,
        ))
    }
}

impl Remote for RemoteMonitor {
    fn ask(&self, query: &Query) -> Result<Vec<u8>> {
        self.request(&Request::Read(query.clone()))
            .map_err(NoAnswer::into_error)
    }

    fn command(&self, command: &Command, origin: &str) -> CommandOutcome {
        let command = BusCommand {
            command: command.clone(),
            origin: origin.to_owned(),
        };
        let signed = match self.sign(&command) {
            Ok(signed) => signed,
            Err(error) => return CommandOutcome::refused(error),
        };
        match self.request(&Request::Command(signed)) {
            Ok(answer) => decode(&answer).unwrap_or_else(CommandOutcome::unconfirmed),
            Err(NoAnswer::NotTaken(error)) => CommandOutcome::refused(error),
            Err(NoAnswer::Lost(error)) => CommandOutcome::unconfirmed(error),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_are_frozen() {
        let signed = Signed::new("operator", "m-1", 7, "\"ping\"".to_owned());
        let requests = [
            Request::Read(Query::Status {
                brief: true,
                notable: None,
            }),
            Request::Challenge,
            Request::Command(signed),
        ];
        let lines = requests.map(|request| serde_json::to_string(&request).unwrap() + "\n");
        assert_eq!(lines.concat(), include_str!("requests-v1.jsonl"));
    }

    #[test]
    fn answers_and_refusals_come_through() {
        assert_eq!(unpack(&pack(Ok(b"null".to_vec()))).unwrap(), b"null");
        let refusal = unpack(&pack(Err(anyhow!("no\x1b")))).unwrap_err();
        assert!(matches!(refusal, NoAnswer::NotTaken(_)));
        assert_eq!(refusal.into_error().to_string(), "no\\u{1b}");
        for garbled in ["", "+junk"] {
            assert!(matches!(unpack(garbled.as_bytes()), Err(NoAnswer::Lost(_))));
        }
    }
}
