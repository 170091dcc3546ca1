//! `qualm swarm`.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use qualm_agent::key_file;
use qualm_common::model::id::{Labels, Name};
use qualm_common::model::message::{MAX_INTERVAL, MIN_INTERVAL};
use qualm_common::protocol::auth::ClusterKey;
use qualm_common::protocol::sender::Config;
use qualm_common::protocol::wire::{DEFAULT_PORT, MAX_MONITORS};
use qualm_common::time::{Moment, Span};

use crate::base::output::remark;
use crate::cli::headless::Signals;
use crate::cli::outcome::Outcome;
use crate::run::swarm::{CrashPlan, Swarm};

const PRIORITY: i32 = 30;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// How many senders, named swarm-1 and up
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=200_000))]
    nodes: u32,
    /// Where to beat to; each sender picks two of a longer list
    #[arg(long, value_name = "ADDR", env = "QUALM_MONITOR", required = true, num_args = 1.., value_delimiter = ',')]
    monitor: Vec<String>,
    /// Between one sender's beats
    #[arg(long, value_name = "D", default_value = "100ms")]
    interval: Span,
    /// Say goodbye after this long [default: on SIGTERM]
    #[arg(long = "for", value_name = "D")]
    length: Option<Span>,
    /// The cluster key, from which each sender's own is derived
    #[arg(long, value_name = "FILE", env = "QUALM_KEY_FILE")]
    key_file: Option<PathBuf>,
    /// Beat beyond loopback without a key
    #[arg(long)]
    insecure: bool,
    /// What the names start with
    #[arg(long, value_name = "NAME", default_value = "swarm")]
    prefix: Name,
    /// Deal the senders out over this many racks, as the label rack=r1 and up
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    racks: Option<u32>,
    /// Obey faults that an operator injects
    #[arg(long)]
    allow_faults: bool,
    /// Run at real-time priority, where that is permitted
    #[arg(long)]
    realtime: bool,
    #[command(flatten)]
    crashes: CrashPlan,
}

fn resolve(text: &str) -> Result<SocketAddr> {
    let found = text
        .to_socket_addrs()
        .or_else(|_| (text, DEFAULT_PORT).to_socket_addrs());
    let first = found
        .ok()
        .and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
    first.with_context(|| format!("--monitor {text:?} is not an address, nor a name that resolves"))
}

impl Args {
    fn monitors(&self) -> Result<Vec<SocketAddr>> {
        ensure!(
            self.monitor.len() <= MAX_MONITORS,
            "the limit is {MAX_MONITORS} monitors"
        );
        let monitors = self
            .monitor
            .iter()
            .map(|text| resolve(text))
            .collect::<Result<Vec<_>>>()?;
        ensure!(
            self.key_file.is_some()
                || self.insecure
                || monitors.iter().all(|m| m.ip().is_loopback()),
            "beating beyond loopback needs --key-file, or --insecure to do without"
        );
        Ok(monitors)
    }

    fn senders(&self) -> Result<Vec<Config>> {
        ensure!(
            (MIN_INTERVAL..=MAX_INTERVAL).contains(&self.interval),
            "--interval must be between {MIN_INTERVAL} and {MAX_INTERVAL}"
        );
        let keys = self
            .key_file
            .as_deref()
            .map(|path| key_file::read(path, ClusterKey::parse_file))
            .transpose()?;
        let sender = |number: u32| {
            let mut config =
                Config::new(format!("{}-{number}", self.prefix).parse()?, self.interval);
            config.key = keys
                .as_ref()
                .and_then(|keys| keys.first())
                .map(|k| k.node_key(&config.name));
            config.allow_faults = self.allow_faults;
            if let Some(racks) = self.racks {
                let rack = (
                    "rack".parse()?,
                    format!("r{}", (number - 1) % racks + 1).parse()?,
                );
                config.labels = Labels::try_from(std::collections::BTreeMap::from([rack]))?;
            }
            Ok(config)
        };
        (1..=self.nodes).map(sender).collect()
    }
}

pub fn run(args: Args) -> Result<Outcome> {
    let signals = Signals::catch()?;
    let senders = args.senders()?;
    let crashes = args.crashes.schedule(&senders)?;
    let swarm = Swarm::new(senders, args.monitors()?, crashes)?;
    if args.realtime
        && let Err(error) = qualm_agent::sys::use_realtime_priority(PRIORITY)
    {
        remark(format_args!(
            "real-time priority is not permitted ({error}): running without"
        ));
    }
    let end = args
        .length
        .map_or(Moment::NEVER, |length| Moment::ZERO + length);
    remark(swarm.run(|now| now >= end || signals.ask_to_stop())?);
    Ok(Outcome::Fine)
}
