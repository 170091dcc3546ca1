//! Where a server keeps its state.

use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::builder::BoolishValueParser;

use super::server::overlay;
use crate::base::health::Health;
use crate::base::state_home::{DefaultFolder, Identity};
use crate::config::Config;

#[derive(Clone, Debug, clap::Args)]
pub struct StateFlags {
    /// Keep the roster, the firing alerts and the recording here [default: a folder for this
    /// command and address, under $XDG_STATE_HOME/qualm or ~/.local/state/qualm]
    #[arg(long, value_name = "DIR", env = "QUALM_STATE_DIR")]
    state_dir: Option<PathBuf>,
    /// Keep nothing across restarts, even if a state folder is named
    #[arg(long, env = "QUALM_NO_STATE", value_parser = BoolishValueParser::new())]
    no_state: bool,
}

impl StateFlags {
    pub fn apply(&self, config: &mut Config) {
        overlay(&mut config.state_dir, &self.state_dir);
        if self.no_state {
            config.state_dir = None;
        }
    }

    /// Takes the default folder if the config, with these flags applied, names none.
    pub fn choose(&self, config: &Config, kind: &str, identity: &Identity) -> State {
        match &config.state_dir {
            Some(path) => State::Named(path.clone()),
            None if self.no_state => State::Declined,
            None => State::Default(DefaultFolder::take(kind, identity)),
        }
    }
}

/// A server holds this for as long as it runs.
pub enum State {
    Named(PathBuf),
    /// A server with no usable home folder runs on, since detection matters more.
    Default(Result<DefaultFolder>),
    Declined,
}

impl State {
    pub fn path(&self) -> Option<&Path> {
        match self {
            Self::Named(path) => Some(path),
            Self::Default(folder) => folder.as_ref().ok().map(DefaultFolder::path),
            Self::Declined => None,
        }
    }

    /// Puts the default folder into a config that was read at the start or for a reload.
    pub fn complete(&self, mut config: Config) -> Config {
        if let Self::Default(Ok(folder)) = self {
            config.state_dir.get_or_insert(folder.path().to_owned());
        }
        config
    }

    pub fn announce(&self, health: &Health) {
        if let Some(path) = self.path() {
            tracing::info!("keeping state in {}", path.display());
        } else if let Self::Default(Err(error)) = self {
            let warning = format!(
                "no state folder, so a restart forgets every node and alert: {error:#} \
                 (name one with --state-dir, or pass --no-state)"
            );
            health.warn("state folder", warning);
        }
    }
}
