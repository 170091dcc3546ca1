//! The flags of commands that talk to a monitor or a hub.

use std::path::PathBuf;

use anyhow::Result;

use crate::config::Credentials;
use crate::serve::http::Client;

#[derive(Clone, Debug, clap::Args)]
pub struct CredentialFlags {
    /// A viewer's or operator's token [default: the one that your own server on this machine wrote]
    #[arg(long, value_name = "FILE", env = "QUALM_TOKEN_FILE")]
    pub token_file: Option<PathBuf>,
    /// Trust this certificate authority, as PEM, in place of the system's
    #[arg(long, value_name = "FILE", env = "QUALM_CA_FILE")]
    pub ca_file: Option<PathBuf>,
}

impl CredentialFlags {
    pub fn credentials(&self) -> Credentials {
        Credentials {
            token_file: self.token_file.clone(),
            ca_file: self.ca_file.clone(),
        }
    }
}

/// The flags of a command that talks to one server.
#[derive(Clone, Debug, clap::Args)]
pub struct ClientFlags {
    /// The monitor or hub
    #[arg(long, env = "QUALM_URL", default_value = "http://127.0.0.1:7466")]
    url: String,
    #[command(flatten)]
    credentials: CredentialFlags,
}

impl ClientFlags {
    pub fn client(&self) -> Result<Client> {
        Client::new(&self.url, &self.credentials.credentials())
    }
}
