//! `qualm hub`.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};
use clap::builder::BoolishValueParser;
use qualm_common::time::Moment;

use crate::cli::headless::{self, Signals};
use crate::cli::outcome::Outcome;
use crate::config::{self, Config};
use crate::run::hub::{Hub, StateDir};
use crate::run::services::Services;
use crate::serve::http::{self, Credentials};
use crate::serve::nats;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The monitors to merge, or other hubs
    #[arg(long, value_name = "URL", env = "QUALM_FROM", num_args = 1.., value_delimiter = ',')]
    from: Vec<String>,
    /// A TOML config; flags and QUALM_* variables override it
    #[arg(long, value_name = "FILE", env = "QUALM_CONFIG")]
    config: Option<PathBuf>,
    /// Keep the roster here
    #[arg(long, value_name = "DIR", env = "QUALM_STATE_DIR")]
    state_dir: Option<PathBuf>,
    /// Merge at real-time priority, where that is permitted
    #[arg(long, env = "QUALM_REALTIME", value_parser = BoolishValueParser::new())]
    realtime: bool,
    #[command(flatten)]
    credentials: Credentials,
    #[command(flatten)]
    http: http::Args,
    #[command(flatten)]
    bus: nats::Args,
}

impl Args {
    fn load(&self) -> Result<Config> {
        let config = self.config.as_deref().map(config::load);
        let mut config = config.transpose()?.unwrap_or_default();
        if !self.from.is_empty() {
            config.from.clone_from(&self.from);
        }
        config.state_dir = self.state_dir.clone().or(config.state_dir);
        config.realtime |= self.realtime;
        self.http.apply(&mut config.http);
        self.credentials.apply(&mut config.http);
        self.bus.apply(&mut config.bus);
        config.http.check()?;
        ensure!(
            !config.from.is_empty() || config.bus.is_on(),
            "a hub needs monitors to merge: give --from URL... or --bus URL, or set them in the config"
        );
        Ok(config)
    }
}

pub fn run(args: Args) -> Result<Outcome> {
    let signals = Signals::catch()?;
    let config = args.load()?;
    let hub = Arc::new(Hub::new(config.settings.clone(), Moment::ZERO)?);
    let state = config
        .state_dir
        .as_ref()
        .map(|dir| StateDir::open(dir, &hub));
    let _state = state.transpose()?;
    if config.realtime {
        hub.raise_priority();
    }
    hub.link_to(Hub::clients(&config.from, &config.http.credentials())?)?;
    let _bus = nats::subscribe(hub.clone(), &config.bus, &config.http.credentials())?;
    hub.run();
    let services = Arc::new(Services::start(hub.clone(), &config)?);
    services.announce();

    let running = Arc::downgrade(&services);
    hub.on_reload(move |hub| {
        let new = args.load()?;
        ensure!(
            (&new.state_dir, new.realtime) == (&config.state_dir, config.realtime),
            "state_dir and realtime change only with a restart"
        );
        let clients = Hub::clients(&new.from, &new.http.credentials())?;
        if let Some(services) = running.upgrade() {
            services.reload(&new)?;
        }
        hub.link_to(clients)?;
        hub.with_merge(|merge, now| merge.reload(now, new.settings));
        Ok(())
    });
    headless::run(hub, &signals).map(|()| Outcome::Fine)
}
