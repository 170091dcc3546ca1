//! How an operator's command ended, and how that travels as a plain result.

use anyhow::{Result, anyhow};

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
