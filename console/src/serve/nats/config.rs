//! Which bus to join, under which name, and with which credentials.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use async_nats::ServerAddr;
use qualm_common::model::id::MAX_NAME_BYTES;
use qualm_common::text::printable;
use qualm_common::time::Span;
use serde::Deserialize;

use crate::serve::alert::one_or_many;

/// The config's `[bus]` table.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// Any of the cluster's servers, which tell of the others.
    #[serde(deserialize_with = "one_or_many")]
    pub servers: Vec<Address>,
    /// Begins every subject, so that clusters can share a bus.
    pub prefix: Word,
    /// A monitor's, which no other may have. By default, its host's name and its HTTP port.
    pub name: Option<Word>,
    /// A `.creds` file, with a user's JWT and seed.
    pub credentials_file: Option<PathBuf>,
    pub user: Option<String>,
    /// The user's password, or with no user the server's token.
    pub password_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    /// How long a hub goes on missing a monitor that has left the bus.
    pub forget_after: Span,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            servers: Vec::new(),
            prefix: Word("qualm".to_owned()),
            name: None,
            credentials_file: None,
            user: None,
            password_file: None,
            ca_file: None,
            cert_file: None,
            key_file: None,
            forget_after: Span::from_secs(3_600),
        }
    }
}

impl Config {
    pub fn is_on(&self) -> bool {
        !self.servers.is_empty()
    }

    /// Makes relative paths start at `folder`.
    pub fn resolve_paths(&mut self, folder: &Path) {
        let files = [
            &mut self.credentials_file,
            &mut self.password_file,
            &mut self.ca_file,
            &mut self.cert_file,
            &mut self.key_file,
        ];
        for file in files.into_iter().flatten() {
            *file = folder.join(&file);
        }
    }
}

/// Each has a subject of its own, so that NATS's permissions can tell them apart.
#[derive(Clone, Copy)]
pub enum Channel {
    /// A monitor's frames.
    Link,
    /// To a monitor, from a hub that has missed some.
    Resend,
    /// To a monitor: questions and commands.
    Ask,
    Reply,
    /// From a client to itself.
    Echo,
}

/// One part of a subject.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Word(String);

impl Word {
    fn allows(c: char) -> bool {
        c.is_ascii_alphanumeric() || c == '-' || c == '_'
    }

    pub fn replacing_the_rest(text: &str) -> Self {
        Self(text.replace(|c| !Self::allows(c), "-"))
    }

    pub fn random() -> Self {
        Self(format!("{:032x}", rand::random::<u128>()))
    }

    /// With this word as the prefix.
    pub fn subject(&self, channel: Channel, last: impl fmt::Display) -> String {
        let channel = match channel {
            Channel::Link => "link",
            Channel::Resend => "resend",
            Channel::Ask => "ask",
            Channel::Reply => "reply",
            Channel::Echo => "echo",
        };
        format!("{self}.{channel}.{last}")
    }
}

impl FromStr for Word {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if !(1..=MAX_NAME_BYTES).contains(&text.len()) {
            Err(format!("it must have 1 to {MAX_NAME_BYTES} characters"))
        } else if !text.chars().all(Self::allows) {
            Err(format!(
                "\"{}\" cannot be part of a subject: use letters, digits, - and _",
                printable(text)
            ))
        } else {
            Ok(Self(text.to_owned()))
        }
    }
}

impl TryFrom<String> for Word {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for Word {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Of one NATS server.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Address(pub ServerAddr);

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let address = text.trim().parse::<ServerAddr>().ok();
        address
            .filter(|address| !address.is_websocket() && !address.host().is_empty())
            .map(Self)
            .ok_or("not a NATS address: write it as nats://HOST:4222 or tls://HOST:4222")
    }
}

impl TryFrom<String> for Address {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

/// Without the password that it may hold.
impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.0.host(), self.0.port())
    }
}

#[derive(Clone, Debug, Default, clap::Args)]
#[group(id = "nats")]
pub struct Args {
    /// Join this NATS bus, where monitors publish and hubs subscribe (repeatable)
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    #[arg(env = "QUALM_BUS", hide_env_values = true)]
    bus: Vec<Address>,
    /// A monitor's name on the bus [default: HOST-HTTPPORT]
    #[arg(long, value_name = "NAME", env = "QUALM_BUS_NAME")]
    bus_name: Option<Word>,
    /// Begin every subject with this [default: qualm]
    #[arg(long, value_name = "WORD", env = "QUALM_BUS_PREFIX")]
    bus_prefix: Option<Word>,
    /// A NATS .creds file
    #[arg(long, value_name = "FILE", env = "QUALM_BUS_CREDENTIALS_FILE")]
    bus_credentials_file: Option<PathBuf>,
    /// A NATS user
    #[arg(long, value_name = "NAME", env = "QUALM_BUS_USER")]
    bus_user: Option<String>,
    /// That user's password, or with no user the server's token
    #[arg(long, value_name = "FILE", env = "QUALM_BUS_PASSWORD_FILE")]
    bus_password_file: Option<PathBuf>,
    /// Insist on TLS, and check the NATS servers against this authority
    #[arg(long, value_name = "FILE", env = "QUALM_BUS_CA_FILE")]
    bus_ca_file: Option<PathBuf>,
    /// A client certificate for NATS
    #[arg(long, value_name = "FILE", env = "QUALM_BUS_CERT_FILE")]
    bus_cert_file: Option<PathBuf>,
    /// That certificate's private key
    #[arg(long, value_name = "FILE", env = "QUALM_BUS_KEY_FILE")]
    bus_key_file: Option<PathBuf>,
}

impl Args {
    /// Lays the flags that were given over the config.
    pub fn apply(&self, config: &mut Config) {
        let (flags, file) = (self.clone(), config.clone());
        let servers = Some(flags.bus).filter(|servers| !servers.is_empty());
        *config = Config {
            servers: servers.unwrap_or(file.servers),
            prefix: flags.bus_prefix.unwrap_or(file.prefix),
            name: flags.bus_name.or(file.name),
            credentials_file: flags.bus_credentials_file.or(file.credentials_file),
            user: flags.bus_user.or(file.user),
            password_file: flags.bus_password_file.or(file.password_file),
            ca_file: flags.bus_ca_file.or(file.ca_file),
            cert_file: flags.bus_cert_file.or(file.cert_file),
            key_file: flags.bus_key_file.or(file.key_file),
            forget_after: file.forget_after,
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_that_users_write_can_widen_a_subject() {
        for table in ["prefix = 'a.b'", "name = '>'", "name = 'a b'", "name = ''"] {
            assert!(toml::from_str::<Config>(table).is_err(), "{table}");
        }
        let host = Word::replacing_the_rest("db.example *");
        let subject = Config::default().prefix.subject(Channel::Link, host);
        assert_eq!(subject, "qualm.link.db-example--");
    }

    #[test]
    fn an_address_is_shown_without_its_password() {
        let config: Config = toml::from_str("servers = 'nats://me:secret@bus'").unwrap();
        assert_eq!(config.servers[0].to_string(), "bus:4222");
        assert!(toml::from_str::<Config>("servers = ['http://bus']").is_err());
    }
}
