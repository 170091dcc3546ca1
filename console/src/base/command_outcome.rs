//! How an operator's command ended.

use std::fmt;
use std::mem::discriminant;

use anyhow::{Result, anyhow};
use qualm_common::model::input::Command;
use serde::{Deserialize, Serialize};

/// At most this many commands wait for their agents at the same time.
const AT_ONCE: usize = 32;

/// Each variant holds words for the operator. The bus carries an outcome as JSON.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CommandOutcome {
    /// The command took effect.
    Done(String),
    /// The command did not run, and never will.
    Refused(String),
    /// The command may have run, in whole or in part, or may yet.
    Unconfirmed(String),
}

impl CommandOutcome {
    /// Makes the outcome of a failure that came before the command could have any effect.
    pub fn refused(why: impl fmt::Display) -> Self {
        Self::Refused(format!("{why:#}"))
    }

    /// Makes the outcome of a failure that came after the command had left.
    pub fn unconfirmed(why: impl fmt::Display) -> Self {
        Self::Unconfirmed(format!("{why:#}"))
    }

    pub fn is_done(&self) -> bool {
        matches!(self, Self::Done(_))
    }

    pub fn words(&self) -> &str {
        match self {
            Self::Done(words) | Self::Refused(words) | Self::Unconfirmed(words) => words,
        }
    }

    /// Serves a caller that treats a refusal and a doubt alike.
    pub fn into_result(self) -> Result<String> {
        match self {
            Self::Done(done) => Ok(done),
            failure => Err(anyhow!("{failure}")),
        }
    }

    /// Several commands are done, or refused, only if each of them is.
    pub fn sum(mut outcomes: Vec<Self>) -> Self {
        // The failures come first, since the end of a long line may be cut off.
        outcomes.sort_by_key(Self::is_done);
        let is_uniform = outcomes
            .windows(2)
            .all(|pair| discriminant(&pair[0]) == discriminant(&pair[1]));
        let parts = outcomes.iter().map(|outcome| match outcome {
            Self::Done(_) | Self::Refused(_) if !is_uniform => outcome.to_string(),
            _ => outcome.words().to_owned(),
        });
        let words = parts.collect::<Vec<_>>().join("; ");
        match outcomes.first() {
            Some(Self::Done(_)) => Self::Done(words),
            Some(Self::Refused(_)) if is_uniform => Self::Refused(words),
            _ => Self::Unconfirmed(words),
        }
    }
}

/// The prefixes are documented, and scripts may rely on them.
impl fmt::Display for CommandOutcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Done(done) => write!(f, "done: {done}"),
            Self::Refused(why) => write!(f, "refused: {why}"),
            Self::Unconfirmed(why) => write!(f, "unconfirmed: {why}"),
        }
    }
}

/// Gives many commands at once, since each may wait for its agent and their nodes should fail together.
pub fn give_all(
    commands: &[Command],
    give: impl Fn(&Command) -> CommandOutcome + Sync,
) -> Vec<CommandOutcome> {
    let share_size = commands.len().div_ceil(AT_ONCE).max(1);
    std::thread::scope(|scope| {
        let threads: Vec<_> = commands
            .chunks(share_size)
            .map(|share| scope.spawn(|| share.iter().map(&give).collect()))
            .collect();
        let lost = |_| vec![CommandOutcome::unconfirmed("an order was lost")];
        threads
            .into_iter()
            .flat_map(|thread| thread.join().unwrap_or_else(lost))
            .collect()
    })
}

#[cfg(test)]
mod tests {
    use super::CommandOutcome::{Done, Refused, Unconfirmed};
    use super::*;

    #[test]
    fn a_partial_result_is_neither_done_nor_refused() {
        let [done, refused] = [Done, Refused].map(|kind| kind("a".to_owned()));
        let sum = |all: [&CommandOutcome; 2]| CommandOutcome::sum(all.map(Clone::clone).into());
        assert_eq!(sum([&done, &done]), Done("a; a".into()));
        assert_eq!(sum([&refused, &refused]), Refused("a; a".into()));
        assert_eq!(
            sum([&done, &refused]),
            Unconfirmed("refused: a; done: a".into())
        );
    }
}
