//! A command and its outcome as the JSON of `POST /v1/commands`.

use axum::http::StatusCode;
use qualm_common::model::input::Command;
use serde::{Deserialize, Serialize};

use crate::base::command_outcome::CommandOutcome;

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PostedCommand {
    pub command: Command,
    /// Whom the client says that it acts for. It is logged after what the server itself knows.
    #[serde(default)]
    pub origin: Option<String>,
}

/// `error` is for people, as in every other failure. A client reads `outcome` and `reason`.
#[derive(Serialize, Deserialize)]
#[serde(tag = "outcome", rename_all = "snake_case")]
pub enum CommandAnswer {
    Done { done: String },
    Refused { error: String, reason: String },
    Unconfirmed { error: String, reason: String },
}

impl CommandAnswer {
    pub fn status_code(&self) -> StatusCode {
        match self {
            Self::Done { .. } => StatusCode::OK,
            Self::Refused { .. } | Self::Unconfirmed { .. } => StatusCode::UNPROCESSABLE_ENTITY,
        }
    }
}

impl From<CommandOutcome> for CommandAnswer {
    fn from(outcome: CommandOutcome) -> Self {
        let with_prefix = outcome.to_string();
        match outcome {
            CommandOutcome::Done(done) => Self::Done { done },
            CommandOutcome::Refused(reason) => Self::Refused {
                error: reason.clone(),
                reason,
            },
            CommandOutcome::Unconfirmed(reason) => Self::Unconfirmed {
                error: with_prefix,
                reason,
            },
        }
    }
}

impl From<CommandAnswer> for CommandOutcome {
    fn from(answer: CommandAnswer) -> Self {
        match answer {
            CommandAnswer::Done { done } => Self::Done(done),
            CommandAnswer::Refused { reason, .. } => Self::Refused(reason),
            CommandAnswer::Unconfirmed { reason, .. } => Self::Unconfirmed(reason),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_outcome_arrives_as_it_left_whatever_its_words() {
        use CommandOutcome::{Done, Refused, Unconfirmed};
        for words in ["no such node", "unconfirmed: a", "db-1 does not answer"] {
            for outcome in [Done, Refused, Unconfirmed].map(|kind| kind(words.to_owned())) {
                let sent = json!(CommandAnswer::from(outcome.clone()));
                let received = CommandAnswer::deserialize(sent).unwrap();
                assert_eq!(CommandOutcome::from(received), outcome);
            }
        }
    }

    #[test]
    fn only_the_error_of_an_unconfirmed_command_has_a_prefix() {
        let error = |outcome| json!(CommandAnswer::from(outcome))["error"].clone();
        assert_eq!(error(CommandOutcome::refused("why")), "why");
        assert_eq!(
            error(CommandOutcome::unconfirmed("why")),
            "unconfirmed: why"
        );
    }
}
