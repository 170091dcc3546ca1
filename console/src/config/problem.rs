//! Points at the place in a config's text where it is wrong.

use std::fmt::Display;

use anyhow::anyhow;
use toml::Spanned;

#[derive(Debug)]
pub struct Problem {
    /// Counts bytes from the start of the text.
    pub offset: Option<usize>,
    pub message: String,
}

pub type Checked<T> = Result<T, Problem>;

/// Where a value or a table's header stands in the file.
#[derive(Clone, Copy, Debug, Default)]
pub struct Place(usize);

impl Place {
    pub fn of<T>(value: &Spanned<T>) -> Self {
        Self(value.span().start)
    }

    pub fn split<T>(value: Spanned<T>) -> (Self, T) {
        (Self::of(&value), value.into_inner())
    }

    pub fn problem(self, message: impl Display) -> Problem {
        Problem {
            offset: Some(self.0),
            message: format!("{message:#}"),
        }
    }

    pub fn require(self, holds: bool, message: impl Display) -> Checked<()> {
        holds.then_some(()).ok_or_else(|| self.problem(message))
    }
}

impl Problem {
    pub fn explain(self, origin: &str, text: &str) -> anyhow::Error {
        let message = format!("{:.400}", self.message.trim_end());
        let Some((before, after)) = self.offset.and_then(|at| text.split_at_checked(at)) else {
            return anyhow!("{origin}: {message}");
        };
        let line = before.matches('\n').count() + 1;
        let start = before.rsplit('\n').next().unwrap_or_default();
        let end = after.lines().next().unwrap_or_default();
        let column = start.chars().count() + 1;
        let place = format!("{origin}, line {line}, column {column}");
        let source = format!("{start}{end}");
        // A URL or a token on the line may be a secret, and errors end up in logs.
        let signs_of_secrets = ["://", "token", "password", "secret"];
        if signs_of_secrets.iter().any(|sign| source.contains(sign)) {
            return anyhow!("{place}: {message}");
        }
        anyhow!("{place}: {message}\n    {:.120}", source.trim())
    }
}
