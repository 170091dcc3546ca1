//! Passes an operator's commands on to the monitors that can carry them out.

use std::sync::Arc;

use anyhow::{Result, anyhow, bail, ensure};
use qualm_common::model::id::Name;
use qualm_common::model::input::Command;

use super::upstream::Upstream;
use super::upstreams::Upstreams;
use crate::serve::link::{Done, Query};

pub fn carry_out(all: &Upstreams, command: Command, origin: &str) -> Result<String> {
    let query = Query::Command {
        command: command.clone(),
        origin: origin.to_owned(),
    };
    match &command {
        Command::Inject { node, .. } | Command::Recover { node: Some(node) } => {
            first_to_obey(all, &holders(all, node)?, &query)
        }
        Command::Recover { node: None } => tell_all(all, &all.responsive(), &query),
        Command::Reset { node } => tell_all(all, &holders(all, node)?, &query),
        Command::Forget { node } => {
            let expected = all.shared.with(|merge, _| merge.expects(node));
            ensure!(
                !expected,
                "{node} is expected: take it out of the config first"
            );
            let done = tell_holders(all, node, &query)?;
            all.shared
                .with(|merge, now| merge.forget(now, node, origin));
            Ok(done.unwrap_or(format!("{node}: forgotten")))
        }
        Command::Maintain { node, length } => {
            let done = tell_holders(all, node, &query)?;
            let untold = done.is_none().then_some(origin);
            all.shared
                .with(|merge, now| merge.maintain(now, node, *length, untold));
            Ok(done.unwrap_or(format!(
                "set the maintenance of {node} to {length} at this hub"
            )))
        }
        Command::SetThreshold { .. } | Command::SetFactor { .. } => {
            adjust_group(all, &command, origin, &query)
        }
        Command::Witness { .. } => bail!("a hub makes no faults of its own"),
    }
}

fn holders(all: &Upstreams, node: &Name) -> Result<Vec<Arc<Upstream>>> {
    let ids = all.shared.with(|merge, _| merge.holders(node));
    Ok(all.get(&ids.map_err(|why| anyhow!(why))?))
}

/// None if only the hub knows of the node.
fn tell_holders(all: &Upstreams, node: &Name, query: &Query) -> Result<Option<String>> {
    let holders = holders(all, node)?;
    let told = (!holders.is_empty()).then(|| tell_all(all, &holders, query));
    told.transpose()
}

/// Groups that came from the sources are changed there first, which also checks the right to.
fn adjust_group(all: &Upstreams, command: &Command, origin: &str, query: &Query) -> Result<String> {
    let borrowed = all.shared.with(|merge, _| merge.borrows_groups());
    let there = borrowed.then(|| tell_all(all, &all.responsive(), query));
    let there = there.transpose()?;
    match all
        .shared
        .with(|merge, now| merge.adjust(now, command, origin))
    {
        Some(here) => here.map_err(|why| anyhow!(why)),
        None => Ok(there.unwrap_or_default()),
    }
}

/// One order is enough, since the agent tells all its monitors.
fn first_to_obey(all: &Upstreams, upstreams: &[Arc<Upstream>], query: &Query) -> Result<String> {
    let mut first_refusal = None;
    for upstream in upstreams {
        match all.ask(upstream, query) {
            Ok(Done { done }) => return Ok(done),
            Err(error) => first_refusal = first_refusal.or(Some(error)),
        }
    }
    Err(first_refusal.unwrap_or_else(unreachable))
}

/// Succeeds if any of them obeys, and then names those that did not.
fn tell_all(all: &Upstreams, upstreams: &[Arc<Upstream>], query: &Query) -> Result<String> {
    let (mut report, mut refusals) = (None, Vec::new());
    for (answer, upstream) in all.ask_all(upstreams, query).into_iter().zip(upstreams) {
        match answer {
            Ok(Done { done }) => report = report.or(Some(done)),
            Err(error) => refusals.push((&upstream.name, error)),
        }
    }
    let Some(report) = report else {
        let first = refusals.into_iter().next();
        return Err(first.map_or_else(unreachable, |(_, error)| error));
    };
    Ok(refusals.iter().fold(report, |report, (name, error)| {
        format!("{report}; but not at {name}: {error:#}")
    }))
}

fn unreachable() -> anyhow::Error {
    anyhow!("no monitor that could do this is within reach")
}
