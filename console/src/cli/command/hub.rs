//! `qualm hub`.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, ensure};
use clap::builder::BoolishValueParser;
use qualm_common::time::Moment;

use crate::base::server::Server;
use crate::base::state_home::Identity;
use crate::cli::flags::client::CredentialFlags;
use crate::cli::flags::server::{BusFlags, HttpFlags, load_config, overlay};
use crate::cli::flags::state::StateFlags;
use crate::cli::headless::{self, Signals};
use crate::cli::outcome::Outcome;
use crate::config::Config;
use crate::run::hub::Hub;
use crate::run::services::Services;
use crate::serve::nats;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The monitors to merge, or other hubs
    #[arg(long, value_name = "URL", env = "QUALM_FROM", num_args = 1.., value_delimiter = ',')]
    from: Vec<String>,
    /// A TOML config; flags and QUALM_* variables override it
    #[arg(long, value_name = "FILE", env = "QUALM_CONFIG")]
    config: Option<PathBuf>,
    #[command(flatten)]
    state: StateFlags,
    /// Merge at real-time priority, where that is permitted
    #[arg(long, env = "QUALM_REALTIME", value_parser = BoolishValueParser::new())]
    realtime: bool,
    #[command(flatten)]
    credentials: CredentialFlags,
    #[command(flatten)]
    http: HttpFlags,
    #[command(flatten)]
    bus: BusFlags,
}

impl Args {
    fn load(&self) -> Result<Config> {
        let file = self.config.as_deref();
        let mut config = load_config(file, self.realtime, &self.http, &self.bus)?;
        self.state.apply(&mut config);
        if !self.from.is_empty() {
            config.from.clone_from(&self.from);
        }
        overlay(&mut config.http.token_file, &self.credentials.token_file);
        overlay(&mut config.http.ca_file, &self.credentials.ca_file);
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
    let identity = Identity::by_address(&[config.http.listen]);
    let chosen = Arc::new(args.state.choose(&config, "hub", &identity));
    let config = chosen.complete(config);
    let hub = Arc::new(Hub::new(config.settings.clone(), Moment::ZERO)?);
    let state_dir = config.state_dir.as_ref();
    let state = state_dir.map(|dir| hub.keep_state(dir)).transpose()?;
    let _history = hub.keep_history(config.state_dir.as_deref(), config.recording.budget.0)?;
    if config.realtime {
        hub.raise_priority();
    }
    hub.link_to(Hub::clients(&config.from, &config.http.credentials())?)?;
    let _bus = nats::subscribe(hub.clone(), &config.bus, &config.http.credentials())?;
    hub.run();
    let folder = state.as_ref().map(|state| state.folder());
    let services = Arc::new(Services::start(hub.clone(), &config, folder)?);
    chosen.announce(hub.health());
    services.announce();

    let running = Arc::downgrade(&services);
    let kept = Arc::clone(&chosen);
    hub.on_reload(move |hub| {
        let new = kept.complete(args.load()?);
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
