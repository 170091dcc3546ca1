//! `qualm demo`.

use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};

use anyhow::Result;
use clap::builder::RangedU64ValueParser;
use qualm_common::model::fault::MAX_FAULT_LENGTH;

use crate::base::draft;
use crate::base::observed::{Mode, Observed};
use crate::base::output::remark;
use crate::base::state_home::{DefaultFolder, Identity};
use crate::cli::flags::console::ConsoleFlags;
use crate::cli::flags::monitor::RecordFlags;
use crate::cli::flags::server::HttpFlags;
use crate::config;
use crate::run::demo;
use crate::run::monitor::RunningMonitor;
use crate::ui::tui;

/// Several recordings are kept, so each has a smaller budget than a server's.
const RECORDING_BYTES: u64 = 64 << 20;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// A scenario to play, by file or built-in name [default: nine hosts with three services, and no fault until you inject one]
    scenario: Option<String>,
    /// How many agents the default demo starts
    #[arg(long, value_name = "N", conflicts_with = "scenario")]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=demo::MAX_NODES as u64))]
    nodes: Option<usize>,
    #[command(flatten)]
    record: RecordFlags,
    #[command(flatten)]
    http: HttpFlags,
    #[command(flatten)]
    console: ConsoleFlags,
}

pub fn run(args: Args) -> Result<()> {
    let named = args.scenario.as_deref();
    draft::protect_inputs("scenario", named);
    let mut config = named.map_or_else(demo::default_scenario, config::scenario)?;
    if let Some(count) = args.nodes {
        demo::resize(&mut config, count)?;
    }
    demo::check(&config)?;
    let traces = config
        .scenario
        .nodes
        .iter()
        .filter_map(|node| node.trace.as_ref());
    draft::protect_inputs("trace", traces.map(|trace| &trace.file));
    tui::require_terminal()?;

    // The file may be a real cluster's config too, whose keys, state and pagers a demo must not touch.
    let any_port = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
    let unread_server = UdpSocket::bind(any_port)?;
    let mut config = config::Config {
        settings: config.settings,
        interval: config.interval,
        scenario: config.scenario,
        listen: Some(any_port),
        forward: Some(unread_server.local_addr()?),
        ..config::Config::default()
    };
    config.settings.probe_interval = config.settings.probe_interval.min(config.interval);
    config.settings.beats_a_probe = None;
    config.settings.max_fault = MAX_FAULT_LENGTH;
    if TcpListener::bind(config.http.listen).is_err() {
        config.http.listen = any_port;
    }
    args.http.apply(&mut config.http);

    config.recording.budget.0 = RECORDING_BYTES;
    let mut target = args.record.target(&config);
    let folder = (target.file.is_none()).then(|| DefaultFolder::take("demo", &Identity::SingleRun));
    if let Some(Ok(folder)) = &folder {
        target.state_dir = Some(folder.path().to_owned());
    }
    let recording = target.file.clone().or(target.state_dir.clone());

    let live = RunningMonitor::start(&config, target, None)?;
    let demo = demo::Demo::start(&config, live.monitor.clone())?;
    let title = args.scenario.unwrap_or_else(|| live.url().to_owned());
    let source = Observed::new(
        demo.observer.clone(),
        live.monitor.clone(),
        Mode::Demo,
        title,
    );
    args.console.open(source)?;
    // The monitor stops first, so that the recording does not end with everyone dying.
    live.stop()?;
    if let Some(path) = recording {
        remark(format_args!("the recording is in {}", path.display()));
    } else if let Some(Err(error)) = folder {
        remark(format_args!("the recording was not kept: {error:#}"));
    }
    Ok(())
}
