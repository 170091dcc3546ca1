//! The one error type of the library.

use std::fmt::Display;

use qualm_common::secrets::redact;

/// Why an agent cannot start or go on. Its message names the setting or file, and the cause,
/// with any credentials removed.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self(redact(&message.into()).into_owned())
    }
}

pub(crate) trait Context<T> {
    fn context(self, what: impl Display) -> Result<T, Error>;
}

impl<T, E: Display> Context<T> for Result<T, E> {
    fn context(self, what: impl Display) -> Result<T, Error> {
        self.map_err(|cause| Error::new(format!("{what}: {cause}")))
    }
}
