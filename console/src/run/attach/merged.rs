//! Several servers, merged by a hub that serves only this console.

use std::sync::Arc;

use anyhow::{Result, ensure};
use qualm_common::model::event::Event;
use qualm_common::model::settings::Settings;
use qualm_common::model::view::{Scope, Status};
use qualm_common::time::{Moment, Span};

use super::download::Download;
use crate::base::recorded::Recorded;
use crate::base::server::Server;
use crate::config::{BusConfig, Credentials, RecordingConfig};
use crate::run::hub::{Hub, KeptHistory};
use crate::serve::http::Client;
use crate::serve::link::{Query, ask, recent_events_of};
use crate::serve::nats::{self, Bus};

const MAX_NODES: usize = 1_000_000;

/// The links stay open until this is dropped.
pub struct MergedServers {
    pub hub: Arc<Hub>,
    pub past: Arc<dyn Recorded>,
    _bus: Option<Bus>,
    _history: Option<KeptHistory>,
}

/// The console carries on from the clock and the events of the first server that answers.
#[derive(Default)]
struct Beginning {
    now: Moment,
    events: Vec<Event>,
    /// This is that server if it is a hub, since its history then covers the whole cluster.
    hub: Option<Arc<Client>>,
}

impl Beginning {
    fn of(client: &Arc<Client>) -> Result<Self> {
        let status: Status = ask(&**client, &Query::status(Scope::Notable([].into())))?;
        let is_hub = !status.sources.is_empty();
        Ok(Self {
            now: Moment::ZERO + Span::from_millis_f64(status.t_ms),
            events: recent_events_of(&**client)?,
            hub: is_hub.then(|| Arc::clone(client)),
        })
    }

    /// Fails only if none answers, since a wrong address or token is best told before the screen opens.
    fn of_any(clients: &[Arc<Client>]) -> Result<Self> {
        let mut failures = Vec::new();
        for client in clients {
            match Self::of(client) {
                Ok(beginning) => return Ok(beginning),
                Err(error) => failures.push(format!("{error:#}")),
            }
        }
        ensure!(failures.is_empty(), failures.join("; "));
        Ok(Self::default())
    }
}

impl MergedServers {
    pub fn connect(
        clients: Vec<Arc<Client>>,
        bus: &BusConfig,
        credentials: &Credentials,
    ) -> Result<Self> {
        let beginning = Beginning::of_any(&clients)?;
        let settings = Settings {
            max_nodes: MAX_NODES,
            ..Settings::default()
        };
        let hub = Arc::new(Hub::new(settings, beginning.now)?);
        hub.link_to(clients)?;
        let bus = nats::subscribe(hub.clone(), bus, credentials)?;
        hub.run();
        // The hub has just found each node's state, which would read as if it had only now come about.
        hub.journal().replace_recent_events(beginning.events);
        let mut history = None;
        let past: Arc<dyn Recorded> = match beginning.hub {
            Some(server) => Arc::new(Download::new(server)),
            None => {
                history = Some(hub.keep_history(None, RecordingConfig::default().budget.0)?);
                hub.clone()
            }
        };
        Ok(Self {
            hub,
            past,
            _bus: bus,
            _history: history,
        })
    }
}
