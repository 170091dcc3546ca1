//! The flags that `watch` and `monitor` share.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;

use anyhow::Result;
use clap::builder::BoolishValueParser;
use qualm_common::detector::Spec;
use qualm_common::model::preset::Preset;
use qualm_common::protocol::wire::DEFAULT_PORT;

use crate::config::{self, Config};
use crate::recording::Target;
use crate::run::monitor::Live;
use crate::serve::{http, nats};

#[derive(Clone, Debug, clap::Args)]
#[group(id = "live")]
pub struct MonitorFlags {
    /// A TOML config; flags and QUALM_* variables override it
    #[arg(long, value_name = "FILE", env = "QUALM_CONFIG")]
    config: Option<PathBuf>,
    /// Take beats here, over UDP [default: 127.0.0.1:7465]
    #[arg(long, value_name = "ADDR", env = "QUALM_LISTEN", value_parser = listen_address)]
    listen: Option<SocketAddr>,
    /// The cluster key, needed to take beats beyond loopback
    #[arg(long, value_name = "FILE", env = "QUALM_KEY_FILE")]
    key_file: Option<PathBuf>,
    /// Keep the roster and a rolling recording here
    #[arg(long, value_name = "DIR", env = "QUALM_STATE_DIR")]
    state_dir: Option<PathBuf>,
    /// Detectors and timers that suit a kind of network: fast, default or wan
    #[arg(long, value_name = "NAME", env = "QUALM_PRESET")]
    preset: Option<Preset>,
    /// Run this detector; repeat it for more. Replaces the default set, and the first is the verdict
    #[arg(
        long = "detector",
        value_name = "SPEC",
        env = "QUALM_DETECTOR",
        value_delimiter = ' '
    )]
    detectors: Vec<Spec>,
    /// Pass datagrams that agents relay on to this UDP server
    #[arg(long, value_name = "ADDR", env = "QUALM_FORWARD", value_parser = address)]
    forward: Option<SocketAddr>,
    /// Run the engine at real-time priority, where that is permitted
    #[arg(long, env = "QUALM_REALTIME", value_parser = BoolishValueParser::new())]
    realtime: bool,
    #[command(flatten)]
    record: RecordFlags,
    #[command(flatten)]
    http: http::Args,
    #[command(flatten)]
    bus: nats::Args,
}

#[derive(Clone, Debug, Default, clap::Args)]
pub struct RecordFlags {
    /// Write the session log to this file
    #[arg(long, value_name = "LOG", env = "QUALM_RECORD")]
    pub record: Option<PathBuf>,
    /// Replace that file if it exists
    #[arg(long, requires = "record")]
    pub force: bool,
}

impl RecordFlags {
    pub fn target(&self, config: &Config) -> Target {
        Target {
            file: self.record.clone(),
            overwrite: self.force,
            state_dir: config.state_dir.clone(),
            lossless: false,
        }
    }
}

fn address(text: &str) -> Result<SocketAddr, String> {
    let resolved = text.to_socket_addrs().map_err(|error| error.to_string());
    let first = resolved.and_then(|mut all| all.next().ok_or("it has no address".into()));
    first.map_err(|why| format!("expected HOST:PORT, such as 127.0.0.1:{DEFAULT_PORT}: {why}"))
}

fn listen_address(text: &str) -> Result<SocketAddr, String> {
    text.parse::<IpAddr>()
        .map_or_else(|_| address(text), |ip| Ok((ip, DEFAULT_PORT).into()))
}

impl MonitorFlags {
    pub fn start(self) -> Result<Live> {
        let config = self.load()?;
        Live::start(
            &config,
            self.record.target(&config),
            Some(Box::new(move || self.load())),
        )
    }

    fn load(&self) -> Result<Config> {
        let mut config = self
            .config
            .as_deref()
            .map_or_else(|| Ok(Config::default()), config::load)?;
        if let Some(preset) = self.preset.map(Preset::settings) {
            config.settings.confirm = preset.confirm;
            config.settings.stall_after = preset.stall_after;
            config.settings.keep_alive = preset.keep_alive;
            config.set_detectors(preset.detectors)?;
        }
        if !self.detectors.is_empty() {
            config.set_detectors(self.detectors.clone())?;
        }
        config.listen = self.listen.or(config.listen);
        config.forward = self.forward.or(config.forward);
        config.key_file = self.key_file.clone().or(config.key_file);
        config.state_dir = self.state_dir.clone().or(config.state_dir);
        config.realtime |= self.realtime;
        config.insecure |= self.http.insecure;
        self.http.apply(&mut config.http);
        self.bus.apply(&mut config.bus);
        Ok(config)
    }
}
