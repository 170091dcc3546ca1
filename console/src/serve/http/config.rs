//! Where the server listens, and whom it lets in.

use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use serde::{Deserialize, Deserializer, de};

use super::Credentials;

pub const DEFAULT_PORT: u16 = 7466;
const MOST_CONNECTIONS: usize = 65_536;

/// The config's `[http]` table.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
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
    /// What a hub shows to its monitors.
    pub token_file: Option<PathBuf>,
    /// What a hub checks its monitors' certificates against.
    pub ca_file: Option<PathBuf>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, DEFAULT_PORT).into(),
            insecure: false,
            cert_file: None,
            key_file: None,
            operator_token_file: None,
            viewer_token_file: None,
            hosts: Vec::new(),
            max_connections: 512,
            token_file: None,
            ca_file: None,
        }
    }
}

impl Config {
    /// Makes relative paths relative to `base`, the config file's folder.
    pub fn resolve_paths(&mut self, base: &Path) {
        let paths = [
            &mut self.cert_file,
            &mut self.key_file,
            &mut self.operator_token_file,
            &mut self.viewer_token_file,
            &mut self.token_file,
            &mut self.ca_file,
        ];
        for path in paths.into_iter().flatten() {
            *path = base.join(&*path);
        }
    }

    pub fn credentials(&self) -> Credentials {
        Credentials {
            token_file: self.token_file.clone(),
            ca_file: self.ca_file.clone(),
        }
    }

    pub(super) fn is_loopback(&self) -> bool {
        self.listen.ip().to_canonical().is_loopback()
    }

    pub(super) fn has_tokens(&self) -> bool {
        self.operator_token_file.is_some() || self.viewer_token_file.is_some()
    }

    /// Reads no file.
    pub fn check(&self) -> Result<()> {
        ensure!(
            self.cert_file.is_some() == self.key_file.is_some(),
            "TLS needs both a certificate and its key: give --tls-cert and --tls-key, or cert_file and key_file under [http]"
        );
        ensure!(
            (1..=MOST_CONNECTIONS).contains(&self.max_connections),
            "max_connections must be between 1 and {MOST_CONNECTIONS}"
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

fn parse_address(text: &str) -> Result<SocketAddr, String> {
    let with_port = text.to_socket_addrs().ok().and_then(|mut all| all.next());
    let bare = || {
        text.parse()
            .ok()
            .map(|ip| SocketAddr::new(ip, DEFAULT_PORT))
    };
    with_port.or_else(bare).ok_or(format!(
        "{text:?} is not an address to listen on, such as 127.0.0.1:{DEFAULT_PORT}"
    ))
}

fn address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SocketAddr, D::Error> {
    parse_address(&String::deserialize(deserializer)?).map_err(de::Error::custom)
}

/// The server's flags.
#[derive(Clone, Debug, Default, clap::Args)]
#[group(id = "http-server")]
pub struct Args {
    /// Serve status, events and metrics here [default: 127.0.0.1:7466]
    #[arg(long, value_name = "ADDR", env = "QUALM_HTTP", value_parser = parse_address)]
    pub http: Option<SocketAddr>,
    /// Listen beyond loopback without keys, TLS or viewer tokens
    #[arg(long, env = "QUALM_INSECURE", value_parser = clap::builder::BoolishValueParser::new())]
    pub insecure: bool,
    /// The certificate chain for HTTPS, as PEM
    #[arg(long, value_name = "FILE", env = "QUALM_TLS_CERT")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key, as PEM
    #[arg(long, value_name = "FILE", env = "QUALM_TLS_KEY")]
    tls_key: Option<PathBuf>,
    /// Tokens that may read and give commands, one a line
    #[arg(long, value_name = "FILE", env = "QUALM_OPERATOR_TOKEN_FILE")]
    operator_token_file: Option<PathBuf>,
    /// Tokens that may only read, one a line
    #[arg(long, value_name = "FILE", env = "QUALM_VIEWER_TOKEN_FILE")]
    viewer_token_file: Option<PathBuf>,
}

impl Args {
    /// Lays the flags that were given over the config.
    pub fn apply(&self, config: &mut Config) {
        config.listen = self.http.unwrap_or(config.listen);
        config.insecure |= self.insecure;
        for (flag, setting) in [
            (&self.tls_cert, &mut config.cert_file),
            (&self.tls_key, &mut config.key_file),
            (&self.operator_token_file, &mut config.operator_token_file),
            (&self.viewer_token_file, &mut config.viewer_token_file),
        ] {
            if flag.is_some() {
                setting.clone_from(flag);
            }
        }
    }
}
