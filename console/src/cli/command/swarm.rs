//! `qualm swarm`.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};
use qualm_agent::key_file;
use qualm_common::model::id::{Labels, Name};
use qualm_common::model::message::{MAX_INTERVAL, MIN_INTERVAL};
use qualm_common::protocol::auth::ClusterKey;
use qualm_common::protocol::sender::Config;
use qualm_common::protocol::wire::{DEFAULT_PORT, MAX_MONITORS};
use qualm_common::time::{Moment, Span};
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use crate::base::output::remark;
use crate::cli::headless::Signals;
use crate::config::{Lookup, parse_address};
use crate::run::priority;
use crate::run::swarm::{Crashes, Swarm};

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
    /// Hold a lifeline for each sender, as an agent does; a crash then closes it
    #[arg(long)]
    lifelines: bool,
    /// Run at real-time priority, where that is permitted
    #[arg(long)]
    realtime: bool,
    #[command(flatten)]
    crashes: CrashFlags,
}

/// A crashed sender falls silent unannounced. Each crash and restart is printed as a JSON line.
#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Crashes")]
struct CrashFlags {
    /// Crash this sender this long after the start, as in swarm-7@10s; repeat it for more
    #[arg(long, value_name = "NAME@D")]
    crash: Vec<String>,
    /// Crash random senders this often
    #[arg(long, value_name = "D")]
    crash_every: Option<Span>,
    /// How many at once; a list such as 1,1,100 is taken in turn
    #[arg(long, value_name = "N", requires = "crash_every")]
    #[arg(default_value = "1", value_delimiter = ',')]
    crash_count: Vec<usize>,
    /// When random crashes begin [default: one period in]
    #[arg(long, value_name = "D", requires = "crash_every")]
    crash_after: Option<Span>,
    /// Restart a crashed sender after this long [default: never]
    #[arg(long, value_name = "D")]
    crash_for: Option<Span>,
    /// Chooses the random senders
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
}

impl CrashFlags {
    fn schedule(&self, senders: &[Config]) -> Result<Crashes> {
        let choose = |text: &str| -> Result<_> {
            let parts = text.rsplit_once('@');
            let (name, at) = parts.context("expected NAME@D, as in swarm-7@10s")?;
            let at = Moment::ZERO + at.parse()?;
            let index = senders.iter().position(|sender| *sender.name == *name);
            Ok((at, index.context("the swarm has no such sender")?))
        };
        let mut chosen = Vec::new();
        for text in &self.crash {
            chosen.push(choose(text).with_context(|| format!("--crash {text}"))?);
        }
        chosen.sort_by(|a, b| b.cmp(a));
        let period = self.crash_every.unwrap_or(Span::MAX);
        ensure!(
            period >= Span::from_millis(1),
            "--crash-every must be at least 1ms"
        );
        Ok(Crashes {
            length: self.crash_for.unwrap_or(Span::MAX),
            chosen,
            next_random: Moment::ZERO + self.crash_after.unwrap_or(period),
            period,
            counts: self.crash_count.clone().into_iter().cycle(),
            random: ChaCha8Rng::seed_from_u64(self.seed),
        })
    }
}

impl Args {
    fn monitors(&self) -> Result<Vec<SocketAddr>> {
        ensure!(
            self.monitor.len() <= MAX_MONITORS,
            "the limit is {MAX_MONITORS} monitors"
        );
        let resolve = |text: &String| {
            parse_address(text, Some(DEFAULT_PORT), Lookup::Monitor).map_err(|_| {
                anyhow!("--monitor {text:?} is not an address, nor a name that resolves")
            })
        };
        let monitors: Vec<_> = self.monitor.iter().map(resolve).collect::<Result<_>>()?;
        let is_local = monitors.iter().all(|monitor| monitor.ip().is_loopback());
        ensure!(
            self.key_file.is_some() || self.insecure || is_local,
            "beating beyond loopback needs --key-file, or --insecure to do without"
        );
        Ok(monitors)
    }

    fn senders(&self) -> Result<Vec<Config>> {
        ensure!(
            (MIN_INTERVAL..=MAX_INTERVAL).contains(&self.interval),
            "--interval must be between {MIN_INTERVAL} and {MAX_INTERVAL}"
        );
        let keys = match &self.key_file {
            Some(path) => key_file::read(path, ClusterKey::parse_file)?,
            None => Vec::new(),
        };
        let sender = |number: u32| {
            let name = format!("{}-{number}", self.prefix).parse()?;
            let mut config = Config::new(name, self.interval);
            config.key = keys.first().map(|key| key.node_key(&config.name));
            config.allow_faults = self.allow_faults;
            if let Some(racks) = self.racks {
                let rack = format!("r{}", (number - 1) % racks + 1).parse()?;
                config.labels = Labels::try_from(BTreeMap::from([("rack".parse()?, rack)]))?;
            }
            Ok(config)
        };
        (1..=self.nodes).map(sender).collect()
    }
}

pub fn run(args: Args) -> Result<()> {
    let signals = Signals::catch()?;
    let senders = args.senders()?;
    let crashes = args.crashes.schedule(&senders)?;
    let mut swarm = Swarm::new(senders, args.monitors()?, crashes)?;
    if args.lifelines {
        swarm.hold_lifelines()?;
    }
    if args.realtime
        && let Err(warning) = priority::raise(PRIORITY)
    {
        remark(warning);
    }
    let end = args.length.map_or(Moment::NEVER, |d| Moment::ZERO + d);
    remark(swarm.run(|now| now >= end || signals.ask_to_stop())?);
    Ok(())
}
