//! Passes an operator's commands on to the monitors that can carry them out.

use std::sync::Arc;

use anyhow::{Result, anyhow, bail, ensure};
use qualm_common::model::id::Name;
use qualm_common::model::input::Command;

use super::Hub;
use super::upstream::Upstream;
use crate::serve::link::{Done, Query};

impl Hub {
    pub(super) fn carry_out(&self, command: Command, origin: &str) -> Result<String> {
        let query = Query::Command {
            command: command.clone(),
            origin: origin.to_owned(),
        };
        match &command {
            Command::Inject { node, .. } | Command::Recover { node: Some(node) } => {
                self.first_to_obey(&self.holders(node)?, &query)
            }
            Command::Recover { node: None } => self.tell_all(&self.responsive(), &query),
            Command::Reset { node } => self.tell_all(&self.holders(node)?, &query),
            Command::Forget { node } => {
                let expected = self.with_merge(|merge, _| merge.expects(node));
                ensure!(
                    !expected,
                    "{node} is expected: take it out of the config first"
                );
                let done = self.tell_holders(node, &query)?;
                self.with_merge(|merge, now| merge.forget(now, node, origin));
                Ok(done.unwrap_or(format!("{node}: forgotten")))
            }
            Command::Maintain { node, length } => {
                let done = self.tell_holders(node, &query)?;
                let untold = done.is_none().then_some(origin);
                self.with_merge(|merge, now| merge.maintain(now, node, *length, untold));
                Ok(done.unwrap_or(format!(
                    "set the maintenance of {node} to {length} at this hub"
                )))
            }
            Command::SetThreshold { .. } | Command::SetFactor { .. } => {
                self.adjust_group(&command, origin, &query)
            }
            Command::Witness { .. } => bail!("a hub makes no faults of its own"),
        }
    }

    fn holders(&self, node: &Name) -> Result<Vec<Arc<Upstream>>> {
        let ids = self.with_merge(|merge, _| merge.holders(node));
        Ok(self.desk.upstreams(&ids.map_err(|why| anyhow!(why))?))
    }

    /// None if only the hub knows of the node.
    fn tell_holders(&self, node: &Name, query: &Query) -> Result<Option<String>> {
        let holders = self.holders(node)?;
        let told = (!holders.is_empty()).then(|| self.tell_all(&holders, query));
        told.transpose()
    }

    /// Groups that came from the sources are changed there first, which also checks the right to.
    fn adjust_group(&self, command: &Command, origin: &str, query: &Query) -> Result<String> {
        let borrowed = self.with_merge(|merge, _| merge.borrows_groups());
        let there = borrowed.then(|| self.tell_all(&self.responsive(), query));
        let there = there.transpose()?;
        match self.with_merge(|merge, now| merge.adjust(now, command, origin)) {
            Some(here) => here.map_err(|why| anyhow!(why)),
            None => Ok(there.unwrap_or_default()),
        }
    }

    /// One order is enough, since the agent tells all its monitors.
    fn first_to_obey(&self, upstreams: &[Arc<Upstream>], query: &Query) -> Result<String> {
        let mut first_refusal = None;
        for upstream in upstreams {
            match self.ask(upstream, query) {
                Ok(Done { done }) => return Ok(done),
                Err(error) => first_refusal = first_refusal.or(Some(error)),
            }
        }
        Err(first_refusal.unwrap_or_else(unreachable))
    }

    /// Succeeds if any of them obeys, and then names those that did not.
    fn tell_all(&self, upstreams: &[Arc<Upstream>], query: &Query) -> Result<String> {
        let (mut report, mut refusals) = (None, Vec::new());
        for (answer, upstream) in self.ask_all(upstreams, query).into_iter().zip(upstreams) {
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
}

fn unreachable() -> anyhow::Error {
    anyhow!("no monitor that could do this is within reach")
}
