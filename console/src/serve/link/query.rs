//! Questions and commands. Verdicts are pushed, but figures are fetched only when someone looks.
//!
//! These types travel as JSON, so their fields and variants are frozen.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, Result};
use qualm_common::model::event::Event;
use qualm_common::model::id::Name;
use qualm_common::model::input::Command;
use qualm_common::model::tolerant::OnlyKnown;
use qualm_common::model::view::{Depth, Scope, Status};
use qualm_common::text::printable;
use qualm_common::time::Span;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::account::{AccountRequest, account_of};
use super::transfer::excerpt_of;
use crate::base::command_outcome::CommandOutcome;
use crate::base::recorded::Excerpt;
use crate::base::server::Server;

const FOREIGN: &str = "the answer is not that of a qualm monitor or hub";
/// Names that take more than this do not fit in a request.
const MAX_NAMED_BYTES: usize = 4 << 10;
const RECENT_EVENTS: usize = 500;
/// Each hub on the way adds to it, so this also ends a loop of hubs.
const MAX_ORIGIN_BYTES: usize = 1_024;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Query {
    /// The answer is null at once, to time the path.
    Ping,
    Status {
        brief: bool,
        /// Only the notable nodes and these are wanted.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        notable: Option<BTreeSet<Name>>,
    },
    /// The answer is null for a node that is not on the roster.
    Node {
        name: Name,
        window: Span,
    },
    Fleet,
    Review,
    /// The latest events.
    Recent,
    /// The answer is a log, and no JSON.
    Excerpt(Excerpt),
    /// A hub asks what happened while it was not running.
    Account(AccountRequest),
}

impl Query {
    pub fn status(scope: Scope) -> Self {
        Self::Status {
            brief: scope.depth() == Depth::Brief,
            notable: match scope {
                Scope::Whole(_) => None,
                Scope::Notable(named) => Some(named),
            },
        }
    }
}

/// Gives the scope of the notable nodes and these, or the whole status if the names would not fit.
pub fn scope_naming(named: BTreeSet<Name>) -> Scope {
    let bytes: usize = named.iter().map(|name| name.len() + 1).sum();
    if bytes <= MAX_NAMED_BYTES {
        Scope::Notable(named)
    } else {
        Scope::Whole(Depth::Brief)
    }
}

/// Gives what [`Query::Status`] asks for.
pub fn status_for(
    server: &dyn Server,
    brief: bool,
    notable: Option<&BTreeSet<Name>>,
) -> Result<Arc<Status>> {
    match notable {
        Some(named) => server.notable(named),
        None => server.status(if brief { Depth::Brief } else { Depth::Full }),
    }
}

/// A monitor or a hub at the far end of some transport. Calls block for a few seconds at most.
pub trait Remote: Send + Sync + 'static {
    /// Gives what [`answer`] gave there.
    fn ask(&self, query: &Query) -> Result<Vec<u8>>;

    /// Gives what [`carry_out`] gave there. A failure after the command has left is unconfirmed.
    fn command(&self, command: &Command, origin: &str) -> CommandOutcome;
}

pub fn ask<T: DeserializeOwned>(remote: &dyn Remote, query: &Query) -> Result<T> {
    decode(&remote.ask(query)?)
}

/// Every field has a default, so a stranger's JSON would otherwise read as a healthy cluster.
pub fn status_of(remote: &dyn Remote, depth: Depth) -> Result<Status> {
    let whole: serde_json::Value = ask(remote, &Query::status(Scope::Whole(depth)))?;
    whole.get("monitor").context(FOREIGN)?;
    Status::deserialize(whole).context(FOREIGN)
}

pub fn recent_events_of(remote: &dyn Remote) -> Result<Vec<Event>> {
    let OnlyKnown(events) = ask(remote, &Query::Recent)?;
    Ok(events)
}

pub fn decode<T: DeserializeOwned>(answer: &[u8]) -> Result<T> {
    serde_json::from_slice(answer).context(FOREIGN)
}

/// Gives the answer as JSON. It blocks as the server does.
pub fn answer(server: &dyn Server, query: Query) -> Result<Vec<u8>> {
    use serde_json::to_vec;
    Ok(match query {
        Query::Ping => to_vec(&()),
        Query::Status { brief, notable } => to_vec(&status_for(server, brief, notable.as_ref())?),
        Query::Node { name, window } => to_vec(&server.detail(&name, window)?),
        Query::Fleet => to_vec(&server.fleet()?),
        Query::Review => to_vec(&server.review()?),
        Query::Recent => to_vec(&server.recent_events(RECENT_EVENTS)),
        Query::Excerpt(excerpt) => return excerpt_of(server, &excerpt),
        Query::Account(request) => to_vec(&account_of(server, request)?),
    }?)
}

/// Carries out a command from another process. The transport must have checked that an operator sent it.
pub fn carry_out(server: &dyn Server, command: Command, origin: &str) -> CommandOutcome {
    if matches!(command, Command::Witness { .. }) {
        return CommandOutcome::refused("only the process that made a fault can witness it");
    }
    if origin.len() > MAX_ORIGIN_BYTES {
        return CommandOutcome::Refused(format!(
            "the command's origin is over the limit of {MAX_ORIGIN_BYTES} bytes"
        ));
    }
    server.command(command, &printable(origin))
}
