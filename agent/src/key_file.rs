//! Reads key files, for agents and monitors alike.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use qualm_common::protocol::auth::{KeyError, MAX_KEY_FILE_BYTES};

use crate::error::{Context, Error};

/// `parse` is `NodeKey::parse_file` or `ClusterKey::parse_file`.
pub fn read<T>(path: &Path, parse: fn(&str) -> Result<T, KeyError>) -> Result<T, Error> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| (file.take(MAX_KEY_FILE_BYTES as u64 + 1)).read_to_end(&mut bytes))
        .context(format_args!("cannot read the key file {}", path.display()))?;
    let parsed = if bytes.len() > MAX_KEY_FILE_BYTES {
        Err(KeyError::TooLarge)
    } else {
        // Keys are ASCII, so this reads UTF-16 and any encoding of the comments too.
        bytes.retain(|&byte| byte != 0 && byte.is_ascii());
        parse(&String::from_utf8_lossy(&bytes))
    };
    parsed.context(format_args!("the key file {}", path.display()))
}
