//! Keeps the secrets that `init` writes out of git.

use std::fs::OpenOptions;
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result};

const SECRETS: &str = "# qualm's secrets.\n*.key\n*.token\n";

/// The folder may be a project's own, so this adds to what is there and names only secrets.
pub fn ignore_secrets(dir: &Path) -> Result<()> {
    let path = dir.join(".gitignore");
    let add = || {
        let mut options = OpenOptions::new();
        let mut file = options
            .read(true)
            .append(true)
            .create(true)
            .mode(0o600)
            .open(&path)?;
        let mut present = Vec::new();
        file.read_to_end(&mut present)?;
        match String::from_utf8_lossy(&present).contains(SECRETS) {
            true => Ok(()),
            false => write!(file, "\n{SECRETS}"),
        }
    };
    add().with_context(|| format!("cannot write {}", path.display()))
}
