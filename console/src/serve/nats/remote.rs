//! Questions and commands from a hub to a monitor on the bus.
//!
//! The names in [`Request`], [`Challenge`] and [`Signed`] cross the bus as JSON.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail, ensure};
use async_nats::{Client, StatusCode};
use bytes::Bytes;
use futures_util::StreamExt;
use qualm_common::text::printable;
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::channel::Channel;
use super::parts::Reassembler;
use super::proof::Signed;
use crate::config::SubjectPart;
use crate::serve::limits::{ANSWER_TIMEOUT, MAX_ANSWER_BYTES, read_answer};
use crate::serve::link::{Query, Remote};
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

/// Gives `-` and the reason, or `+` and the answer. The answer is compressed, so that a large
/// status does not hold up the keep-alives behind it.
pub fn pack(answer: Result<Vec<u8>>) -> Bytes {
    let packed = answer.and_then(|json| Ok(zstd::encode_all(&json[..], 1)?));
    match packed {
        Ok(packed) => [b"+", &packed[..]].concat().into(),
        Err(error) => format!("-{error:#}").into(),
    }
}

fn unpack(reply: &[u8]) -> Result<Vec<u8>> {
    match reply.split_first() {
        Some((b'+', packed)) => read_answer(zstd::Decoder::new(packed)?),
        Some((b'-', why)) => bail!("{}", printable(&String::from_utf8_lossy(why))),
        _ => bail!("the answer is not that of a qualm monitor"),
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
    async fn exchange(&self, request: Vec<u8>) -> Result<Bytes> {
        let BusAccess { client, prefix, .. } = &self.access;
        let mut clients = client.clone();
        let client = clients.borrow_and_update().clone();
        let client = client.context("the bus is out of reach")?;
        let inbox = Channel::Reply.subject(prefix, SubjectPart::random());
        let mut replies = client.subscribe(inbox.clone()).await?;
        let subject = Channel::Ask.subject(prefix, &self.name);
        (client.publish_with_reply(subject, inbox, request.into())).await?;
        let mut reassembler = Reassembler::new(MAX_ANSWER_BYTES);
        loop {
            let reply = tokio::select! {
                reply = replies.next() => reply,
                _ = clients.changed() => None,
            };
            let reply = reply.context("the connection to the bus broke")?;
            let is_there = reply.status != Some(StatusCode::NO_RESPONDERS);
            ensure!(is_there, "{} is not on the bus", self.name);
            if let Some(whole) = reassembler.add(reply)? {
                return Ok(whole);
            }
        }
    }

    fn request(&self, request: &Request) -> Result<Vec<u8>> {
        let exchange = self.exchange(serde_json::to_vec(request)?);
        let reply = (self.access.runtime)
            .block_on(async { tokio::time::timeout(ANSWER_TIMEOUT, exchange).await });
        unpack(&reply.map_err(|_| anyhow!("{} does not answer", self.name))??)
    }

    fn command(&self, query: &Query) -> Result<Vec<u8>> {
        let Challenge { challenge, http } =
            serde_json::from_slice(&self.request(&Request::Challenge)?)?;
        let token = match &self.access.token_file {
            Some(path) => token::read_first(path)?,
            None => {
                let found = local_token::find(&format!("http://{http}").parse()?);
                let needed = "this needs an operator's token (see --token-file)";
                found.context(needed)?.1
            }
        };
        let signed = Signed::new(&token, &self.name, challenge, serde_json::to_string(query)?);
        self.request(&Request::Command(signed))
    }
}

impl Remote for RemoteMonitor {
    fn ask(&self, query: &Query) -> Result<Vec<u8>> {
        match query {
            Query::Command { .. } => self.command(query),
            _ => self.request(&Request::Read(query.clone())),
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
        assert_eq!(refusal.to_string(), "no\\u{1b}");
        assert!(unpack(b"").is_err() && unpack(b"+junk").is_err());
    }
}
