//! The config's `[http]` table: where the server listens, and whom it lets in.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use qualm_common::time::Span;
use serde::{Deserialize, Deserializer, de};

use super::address::{Lookup, parse_address};

pub const DEFAULT_HTTP_PORT: u16 = 7466;
const MAX_CONNECTIONS: usize = 65_536;
const MAX_REQUEST_RATE: u32 = 1_000_000;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct HttpConfig {
    #[serde(deserialize_with = "address")]
    pub listen: SocketAddr,
    /// Allows listening beyond loopback without TLS or tokens.
    pub insecure: bool,
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    pub operator_token_file: Option<PathBuf>,
    pub viewer_token_file: Option<PathBuf>,
    /// Names besides `localhost` under which loopback is read with no token, as through a proxy.
    pub hosts: Vec<String>,
    pub max_connections: usize,
    /// How many requests one address may make in a second.
    pub max_request_rate: u32,
    /// How long a client may take to read an answer, or leave a stream unread.
    pub answer_timeout: Span,
    /// The token that a hub shows to its monitors.
    pub token_file: Option<PathBuf>,
    /// The authority that a hub checks its monitors' certificates against.
    pub ca_file: Option<PathBuf>,
}

impl Default for HttpConfig {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, DEFAULT_HTTP_PORT).into(),
            insecure: false,
            cert_file: None,
            key_file: None,
            operator_token_file: None,
            viewer_token_file: None,
            hosts: Vec::new(),
            max_connections: 512,
            max_request_rate: 500,
            answer_timeout: Span::from_secs(30),
            token_file: None,
            ca_file: None,
        }
    }
}

impl HttpConfig {
    pub fn credentials(&self) -> Credentials {
        Credentials {
            token_file: self.token_file.clone(),
            ca_file: self.ca_file.clone(),
        }
    }

    pub fn is_loopback(&self) -> bool {
        self.listen.ip().to_canonical().is_loopback()
    }

    pub fn has_tokens(&self) -> bool {
        self.operator_token_file.is_some() || self.viewer_token_file.is_some()
    }

    /// Checks that the settings agree with each other, and reads no file.
    pub fn check(&self) -> Result<()> {
        ensure!(
            self.cert_file.is_some() == self.key_file.is_some(),
            "TLS needs both a certificate and its key: give --tls-cert and --tls-key, or cert_file and key_file under [http]"
        );
        ensure!(
            (1..=MAX_CONNECTIONS).contains(&self.max_connections),
            "max_connections must be between 1 and {MAX_CONNECTIONS}"
        );
        ensure!(
            (1..=MAX_REQUEST_RATE).contains(&self.max_request_rate),
            "max_request_rate must be between 1 and {MAX_REQUEST_RATE}"
        );
        ensure!(
            (Span::from_millis(100)..=Span::from_secs(3_600)).contains(&self.answer_timeout),
            "answer_timeout must be between 100ms and 1h"
        );
        let missing = match (self.cert_file.is_some(), self.has_tokens()) {
            _ if self.is_loopback() || self.insecure => return Ok(()),
            (true, true) => return Ok(()),
            (true, false) => "tokens",
            (false, true) => "a TLS certificate and key",
            (false, false) => "a TLS certificate, its key and tokens",
        };
        bail!(
            "serving HTTP on {}, beyond loopback, needs {missing}: `qualm init DIR` writes them, or pass --insecure to do without",
            self.listen
        )
    }
}

/// How a client proves itself, and which servers it trusts.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Credentials {
    pub token_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
}

pub fn parse_http_address(text: &str) -> Result<SocketAddr, String> {
    parse_address(text, Some(DEFAULT_HTTP_PORT), Lookup::First)
}

fn address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SocketAddr, D::Error> {
    parse_http_address(&String::deserialize(deserializer)?).map_err(de::Error::custom)
}
