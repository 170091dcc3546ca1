//! `qualm attach`: the console on a hub of its own, which serves nobody else.

use std::sync::Arc;

use anyhow::Result;
use qualm_common::model::event::Event;
use qualm_common::model::settings::Settings;
use qualm_common::model::tolerant::OnlyKnown;
use qualm_common::model::view::{Scope, Status};
use qualm_common::time::{Moment, Span};

use crate::base::journal::Entry;
use crate::base::observed::{Mode, Observed};
use crate::base::observer::Observer;
use crate::cli::flags::client::CredentialFlags;
use crate::cli::flags::console::ConsoleFlags;
use crate::cli::flags::server::BusFlags;
use crate::config::{BusConfig, DEFAULT_HTTP_PORT, RecordingConfig};
use crate::run::hub::Hub;
use crate::serve::http::Client;
use crate::serve::link::{Query, ask};
use crate::serve::nats;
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

/// A server's clock and its latest events, which the console carries on from.
#[derive(Default)]
struct History {
    now: Moment,
    events: Vec<Event>,
    /// The server, if its recording is that of the whole cluster.
    recorder: Option<Arc<Client>>,
}

impl History {
    fn of(client: &Arc<Client>, is_alone: bool) -> Result<Self> {
        let status: Status = ask(&**client, &Query::status(Scope::Notable([].into())))?;
        Ok(Self {
            now: Moment::ZERO + Span::from_millis_f64(status.t_ms),
            events: ask::<OnlyKnown<Event>>(&**client, &Query::Recent)?.0,
            recorder: (is_alone || !status.sources.is_empty()).then(|| client.clone()),
        })
    }

    /// Fails only if none answers, since a wrong address or token is best told before the screen opens.
    fn of_any(clients: &[Arc<Client>]) -> Result<Self> {
        let mut failures = Vec::new();
        for client in clients {
            match Self::of(client, clients.len() == 1) {
                Ok(history) => return Ok(history),
                Err(error) => failures.push(format!("{error:#}")),
            }
        }
        anyhow::ensure!(failures.is_empty(), failures.join("; "));
        Ok(Self::default())
    }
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
    let history = History::of_any(&clients)?;
    let settings = Settings {
        max_nodes: 1_000_000,
        ..Settings::default()
    };
    let hub = Arc::new(Hub::new(settings, history.now)?);
    let earlier = history.events.into_iter();
    (hub.journal()).extend(earlier.map(|event| Entry::Event(event.into())));
    hub.with_merge(|merge, _| {
        merge.start_silently();
        if clients.len() == 1 && !bus.is_on() {
            merge.mirror_groups();
        }
    });
    let _history = match history.recorder {
        Some(server) => {
            hub.take_recording_from(server);
            None
        }
        None => Some(hub.keep_history(None, RecordingConfig::default().budget.0)?),
    };
    let refusals: Option<Vec<_>> = clients.iter().map(|it| it.why_read_only()).collect();
    if let Some(why) = refusals
        .and_then(|mut all| all.pop())
        .filter(|_| !bus.is_on())
    {
        hub.make_read_only(why);
    }
    let names = clients.iter().map(|client| client.name().to_owned());
    let servers = bus.servers.iter().map(|server| format!("nats://{server}"));
    let title = names.chain(servers).collect::<Vec<_>>().join(" ");
    hub.link_to(clients)?;
    let _bus = nats::subscribe(hub.clone(), &bus, &credentials)?;
    hub.run();
    let source = Observed {
        observer: hub,
        mode: Mode::Attach,
        title,
        playback: None,
    };
    args.console.open(source)
}
