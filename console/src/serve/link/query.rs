//! Questions and commands. Verdicts are pushed, but figures are fetched only when someone looks.
//!
//! These types travel as JSON, so their fields and variants are frozen.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use qualm_common::model::id::Name;
use qualm_common::model::input::Command;
use qualm_common::model::view::{Depth, Scope, Status};
use qualm_common::text::printable;
use qualm_common::time::Span;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::account::{AccountRequest, account_of};
use super::transfer::excerpt_of;
use crate::base::command_outcome::{CommandOutcome, unconfirmed};
use crate::base::observer::{Excerpt, Observer};

const FOREIGN: &str = "the answer is not that of a qualm monitor or hub";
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
    /// The transport must see to it that only an operator sends this.
    Command {
        command: Command,
        origin: String,
    },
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

/// Gives what [`Query::Status`] asks for.
pub fn status_for(
    observer: &dyn Observer,
    brief: bool,
    notable: Option<&BTreeSet<Name>>,
) -> Result<Arc<Status>> {
    match notable {
        Some(named) => observer.notable(named),
        None => observer.status(if brief { Depth::Brief } else { Depth::Full }),
    }
}

/// The answer to a command.
#[derive(Debug, Serialize, Deserialize)]
struct Done {
    done: String,
}

/// A monitor or a hub at the far end of some transport.
pub trait Remote: Send + Sync + 'static {
    /// What [`answer`] gave there. Blocks, for a few seconds at most.
    /// A failure after a command has left must read as [`CommandOutcome::Unconfirmed`].
    fn ask(&self, query: &Query) -> Result<Vec<u8>>;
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

pub fn decode<T: DeserializeOwned>(answer: &[u8]) -> Result<T> {
    serde_json::from_slice(answer).context(FOREIGN)
}

/// Reads what [`Remote::ask`] gave for a command.
pub fn outcome_of(answer: Result<Vec<u8>>) -> CommandOutcome {
    let done = answer.and_then(|answer| decode(&answer).map_err(unconfirmed));
    done.map(|Done { done }| done).into()
}

/// Gives the answer as JSON. It blocks as the observer does.
pub fn answer(observer: &dyn Observer, query: Query) -> Result<Vec<u8>> {
    use serde_json::to_vec;
    Ok(match query {
        Query::Ping => to_vec(&()),
        Query::Status { brief, notable } => to_vec(&status_for(observer, brief, notable.as_ref())?),
        Query::Node { name, window } => to_vec(&observer.detail(&name, window)?),
        Query::Fleet => to_vec(&observer.fleet()?),
        Query::Review => to_vec(&observer.review()?),
        Query::Recent => to_vec(&observer.recent_events(RECENT_EVENTS)),
        Query::Excerpt(excerpt) => return excerpt_of(observer, &excerpt),
        Query::Account(request) => to_vec(&account_of(observer, request)?),
        Query::Command { command, origin } => to_vec(&run_command(observer, command, &origin)?),
    }?)
}

fn run_command(observer: &dyn Observer, command: Command, origin: &str) -> Result<Done> {
    ensure!(
        !matches!(command, Command::Witness { .. }),
        "only the process that made a fault can witness it"
    );
    ensure!(
        origin.len() <= MAX_ORIGIN_BYTES,
        "the command's origin is over the limit of {MAX_ORIGIN_BYTES} bytes"
    );
    let done = observer.command(command, &printable(origin))?;
    Ok(Done { done })
}
