//! How a command ends.

use std::io;
use std::process::ExitCode;

use crate::base::output::remark;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Fine,
    /// A check failed or something is down.
    Trouble,
    /// The status of a command that was run for the user.
    Status(u8),
}

impl Outcome {
    pub fn trouble_if(troubled: bool) -> Self {
        if troubled { Self::Trouble } else { Self::Fine }
    }
}

pub fn report(result: anyhow::Result<Outcome>) -> ExitCode {
    match result {
        Ok(Outcome::Fine) => ExitCode::SUCCESS,
        Ok(Outcome::Trouble) => ExitCode::from(1),
        Ok(Outcome::Status(status)) => ExitCode::from(status),
        Err(error) if reader_left(&error) => ExitCode::SUCCESS,
        Err(error) => {
            remark(format_args!("error: {error:#}"));
            ExitCode::from(2)
        }
    }
}

/// `| head` closes the pipe once it has enough, which is no error.
fn reader_left(error: &anyhow::Error) -> bool {
    error.chain().any(|cause| {
        let kind = if let Some(json) = cause.downcast_ref::<serde_json::Error>() {
            json.io_error_kind()
        } else if let Some(csv::ErrorKind::Io(io)) = cause.downcast_ref().map(csv::Error::kind) {
            Some(io.kind())
        } else {
            cause.downcast_ref().map(io::Error::kind)
        };
        kind == Some(io::ErrorKind::BrokenPipe)
    })
}
