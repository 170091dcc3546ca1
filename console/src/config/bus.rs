//! The config's `[bus]` table: which bus to join, under which name, and with which credentials.

use std::fmt;
use std::path::PathBuf;

use async_nats::ServerAddr;
use qualm_common::model::id::MAX_NAME_BYTES;
use qualm_common::text::printable;
use qualm_common::time::Span;
use serde::Deserialize;

use super::value::urls;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BusConfig {
    /// Any of the cluster's servers, which tell of the others.
    #[serde(deserialize_with = "urls")]
    pub servers: Vec<BusAddress>,
    /// Begins every subject, so that clusters can share a bus.
    pub prefix: SubjectPart,
    /// A monitor's name, which no other may have. The default is its host's name and its HTTP port.
    pub name: Option<SubjectPart>,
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

impl Default for BusConfig {
    fn default() -> Self {
        Self {
            servers: Vec::new(),
            prefix: SubjectPart("qualm".to_owned()),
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

impl BusConfig {
    pub fn is_on(&self) -> bool {
        !self.servers.is_empty()
    }
}

/// One part of a subject.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct SubjectPart(String);

impl SubjectPart {
    fn allows(c: char) -> bool {
        c.is_ascii_alphanumeric() || c == '-' || c == '_'
    }

    /// Replaces what a subject cannot hold with `-`.
    pub fn sanitised(text: &str) -> Self {
        Self(text.replace(|c| !Self::allows(c), "-"))
    }

    pub fn random() -> Self {
        Self(format!("{:032x}", rand::random::<u128>()))
    }
}

impl TryFrom<String> for SubjectPart {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        if !(1..=MAX_NAME_BYTES).contains(&text.len()) {
            Err(format!("it must have 1 to {MAX_NAME_BYTES} characters"))
        } else if !text.chars().all(Self::allows) {
            Err(format!(
                "\"{}\" cannot be part of a subject: use letters, digits, - and _",
                printable(&text)
            ))
        } else {
            Ok(Self(text))
        }
    }
}

impl fmt::Display for SubjectPart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// The address of one NATS server.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct BusAddress(pub ServerAddr);

impl TryFrom<String> for BusAddress {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let address = text.trim().parse::<ServerAddr>().ok();
        address
            .filter(|address| !address.is_websocket() && !address.host().is_empty())
            .map(Self)
            .ok_or("not a NATS address: write it as nats://HOST:4222 or tls://HOST:4222")
    }
}

/// Leaves out the password that the address may hold.
impl fmt::Display for BusAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.0.host(), self.0.port())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_shown_without_its_password() {
        let config: BusConfig = toml::from_str("servers = 'nats://me:secret@bus'").unwrap();
        assert_eq!(config.servers[0].to_string(), "bus:4222");
        assert!(toml::from_str::<BusConfig>("servers = ['http://bus']").is_err());
    }
}
