//! `qualm attach`: the console on servers that are already running.

use std::sync::Arc;

use anyhow::Result;

use crate::base::observed::{Mode, Observed};
use crate::cli::flags::client::CredentialFlags;
use crate::cli::flags::console::ConsoleFlags;
use crate::cli::flags::server::BusFlags;
use crate::config::{BusConfig, DEFAULT_HTTP_PORT};
use crate::run::attach::{Download, MergedServers, OneServer};
use crate::run::hub::Hub;
use crate::serve::http::Client;
use crate::ui::tui;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Monitors or hubs; several are merged as a hub would [default: http://127.0.0.1:7466]
    #[arg(value_name = "URL", env = "QUALM_URL", value_delimiter = ',')]
    urls: Vec<String>,
    #[command(flatten)]
    credentials: CredentialFlags,
    #[command(flatten)]
    bus: BusFlags,
    #[command(flatten)]
    console: ConsoleFlags,
}

pub fn run(mut args: Args) -> Result<()> {
    tui::require_terminal()?;
    let mut bus = BusConfig::default();
    args.bus.apply(&mut bus);
    if args.urls.is_empty() && !bus.is_on() {
        args.urls
            .push(format!("http://127.0.0.1:{DEFAULT_HTTP_PORT}"));
    }
    let credentials = args.credentials.credentials();
    let clients = Hub::clients(&args.urls, &credentials)?;
    let names = clients.iter().map(|client| client.name().to_owned());
    let bus_servers = bus.servers.iter().map(|server| format!("nats://{server}"));
    let title = names.chain(bus_servers).collect::<Vec<_>>().join(" ");

    // The merge must outlive the console, since it holds the bus and the history.
    let merged;
    let mut source = if let [client] = &clients[..]
        && !bus.is_on()
    {
        let server = OneServer::connect(Arc::clone(client))?;
        let past = Download::new(Arc::clone(client));
        Observed::new(Arc::new(server), Arc::new(past), Mode::Attach, title)
    } else {
        merged = MergedServers::connect(clients.clone(), &bus, &credentials)?;
        Observed::new(merged.hub.clone(), merged.past.clone(), Mode::Attach, title)
    };
    if !bus.is_on() {
        source.read_only = why_all_are_read_only(&clients);
    }
    args.console.open(source)
}

fn why_all_are_read_only(clients: &[Arc<Client>]) -> Option<String> {
    let reasons: Option<Vec<_>> = clients
        .iter()
        .map(|client| client.why_read_only())
        .collect();
    reasons?.pop()
}
