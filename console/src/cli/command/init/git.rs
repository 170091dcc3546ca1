//! Keeps the secrets that `init` writes out of git.

use std::io::{ErrorKind, Write};
use std::path::Path;

use anyhow::{Context, Result};

use crate::base::{draft, files};

const SECRETS: &str = "# qualm's secrets.\n*.key\n*.token\n";

/// The folder may be a project's own, so this adds to what is there and names only secrets.
pub fn ignore_secrets(dir: &Path) -> Result<()> {
    let path = dir.join(".gitignore");
    let present = match std::fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            return files::write_private(&path, SECRETS, false);
        }
        read => read.with_context(|| format!("cannot read {}", path.display()))?,
    };
    if String::from_utf8_lossy(&present).contains(SECRETS) {
        return Ok(());
    }
    draft::write(&path, true, |mut file| {
        file.write_all(&present)?;
        Ok(write!(file, "\n{SECRETS}")?)
    })
}
