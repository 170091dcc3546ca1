//! The flags of commands that talk to a monitor or a hub.

use anyhow::Result;
use nix::unistd::{User, getuid};
use qualm_common::model::input::Command;
use qualm_common::text::printable;

use crate::base::output::print;
use crate::cli::outcome::Outcome;
use crate::serve::http::{Client, Credentials};
use crate::serve::link::{Done, Query, ask};

/// The flags of a command that talks to one server.
#[derive(Clone, Debug, clap::Args)]
pub struct ClientFlags {
    /// The monitor or hub
    #[arg(long, env = "QUALM_URL", default_value = "http://127.0.0.1:7466")]
    url: String,
    #[command(flatten)]
    credentials: Credentials,
}

impl ClientFlags {
    pub fn client(&self) -> Result<Client> {
        Client::new(&self.url, &self.credentials)
    }

    /// Gives the command in this user's name, and prints what was done.
    pub fn order(&self, command: Command) -> Result<Outcome> {
        let user = User::from_uid(getuid()).ok().flatten();
        let origin = user.map_or(format!("uid {}", getuid()), |user| user.name);
        let Done { done } = ask(&self.client()?, &Query::Command { command, origin })?;
        print(printable(&done))?;
        Ok(Outcome::Fine)
    }
}
