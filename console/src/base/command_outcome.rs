//! How an operator's command ended, and how that travels as a plain result.

use std::mem::discriminant;

use anyhow::{Result, anyhow};
use qualm_common::model::input::Command;

const AT_ONCE: usize = 32;
const UNCONFIRMED: &str = "unconfirmed: ";
/// With these words the bus, and servers of the first release, tell of an answer that never came.
const NO_ANSWER: [&str; 7] = [
    "the agent did not answer",
    " does not answer",
    " gave no answer",
    " was lost before it answered",
    " broke off its answer",
    "the connection to the bus broke",
    "operation timed out",
];

/// Each holds words for the operator.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum CommandOutcome {
    /// It took effect.
    Done(String),
    /// It did not run, and never will.
    Refused(String),
    /// It may have run, in whole or in part, or may yet.
    Unconfirmed(String),
}

impl CommandOutcome {
    /// Several commands are done, or refused, only if each of them is.
    pub fn sum(mut all: Vec<Self>) -> Self {
        // The failures come first, since the end of a long line may be cut off.
        all.sort_by_key(|it| matches!(it, Self::Done(_)));
        let is_uniform = all
            .windows(2)
            .all(|it| discriminant(&it[0]) == discriminant(&it[1]));
        let words = all.iter().map(|outcome| match outcome {
            Self::Done(done) if !is_uniform => format!("done: {done}"),
            Self::Refused(why) if !is_uniform => format!("refused: {why}"),
            Self::Done(words) | Self::Refused(words) | Self::Unconfirmed(words) => words.clone(),
        });
        let words = words.collect::<Vec<_>>().join("; ");
        match all.first() {
            Some(Self::Done(_)) => Self::Done(words),
            Some(Self::Refused(_)) if is_uniform => Self::Refused(words),
            _ => Self::Unconfirmed(words),
        }
    }
}

/// Gives many commands at once, since each may wait for its agent and their nodes should fail together.
pub fn give_all(
    commands: &[Command],
    give: impl Fn(&Command) -> CommandOutcome + Sync,
) -> Vec<CommandOutcome> {
    std::thread::scope(|scope| {
        let shares = commands.chunks(commands.len().div_ceil(AT_ONCE).max(1));
        let threads = shares
            .map(|it| scope.spawn(|| it.iter().map(&give).collect::<Vec<_>>()))
            .collect::<Vec<_>>();
        let lost = |_| vec![CommandOutcome::Unconfirmed("an order was lost".into())];
        (threads
            .into_iter()
            .flat_map(|thread| thread.join().unwrap_or_else(lost)))
        .collect()
    })
}

impl From<Result<String>> for CommandOutcome {
    fn from(result: Result<String>) -> Self {
        let why = match result {
            Ok(done) => return Self::Done(done),
            Err(error) => format!("{error:#}"),
        };
        if let Some(why) = why.strip_prefix(UNCONFIRMED) {
            Self::Unconfirmed(why.to_owned())
        } else if NO_ANSWER.iter().any(|words| why.contains(words)) {
            Self::Unconfirmed(why)
        } else {
            Self::Refused(why)
        }
    }
}

impl From<CommandOutcome> for Result<String> {
    fn from(outcome: CommandOutcome) -> Self {
        match outcome {
            CommandOutcome::Done(done) => Ok(done),
            CommandOutcome::Refused(why) => Err(anyhow!(why)),
            CommandOutcome::Unconfirmed(why) => Err(unconfirmed(anyhow!(why))),
        }
    }
}

/// Marks a failure that came after the command had left.
pub fn unconfirmed(error: anyhow::Error) -> anyhow::Error {
    anyhow!("{UNCONFIRMED}{error:#}")
}

#[cfg(test)]
mod tests {
    use super::CommandOutcome::{Done, Refused, Unconfirmed};
    use super::*;

    #[test]
    fn an_outcome_survives_as_a_result() {
        for outcome in [Done, Refused, Unconfirmed].map(|kind| kind("words".to_owned())) {
            assert_eq!(CommandOutcome::from(Result::from(outcome.clone())), outcome);
        }
    }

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

    #[test]
    fn a_released_server_s_timeout_is_no_refusal() {
        for why in [
            "the agent did not answer within 3s",
            "the engine does not answer",
            "the link to mon-a was lost before it answered",
        ] {
            let outcome = CommandOutcome::from(Err(anyhow!(why)));
            assert_eq!(outcome, Unconfirmed(why.to_owned()));
        }
    }
}
