//! Bearer tokens, and the files that hold them: one a line, each with an optional name after it.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use qualm_common::model::id::Name;

use crate::base::files;

const LENGTHS: std::ops::RangeInclusive<usize> = 16..=256;

/// It has no `Debug`, so that it cannot reach a log.
#[derive(Clone)]
pub struct Token {
    pub secret: String,
    /// Whose it is, for the log of commands.
    pub holder: Option<Name>,
}

/// Gives 256 random bits, in hex.
pub fn generate() -> String {
    blake3::Hash::from(rand::random::<[u8; 32]>()).to_string()
}

/// Gives the token that a client shows, which is the first in its file.
pub fn read_first(path: &Path) -> Result<String> {
    Ok(read(path)?.swap_remove(0).secret)
}

/// Gives at least one token.
pub fn read(path: &Path) -> Result<Vec<Token>> {
    parse(&files::read_small(path, "token file")?).with_context(|| path.display().to_string())
}

fn parse(text: &str) -> Result<Vec<Token>> {
    let text = text.replace("\r\n", "\n");
    let tokens = (1..)
        .zip(text.split(['\r', '\n']).map(str::trim))
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
        .map(|(number, line)| parse_line(line).with_context(|| format!("line {number}")))
        .collect::<Result<Vec<_>>>()?;
    ensure!(!tokens.is_empty(), "it holds no token");
    Ok(tokens)
}

fn parse_line(line: &str) -> Result<Token> {
    let (secret, holder) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
    ensure!(
        LENGTHS.contains(&secret.len()) && secret.bytes().all(|b| b.is_ascii_graphic()),
        "a token is {} to {} ASCII characters with no spaces",
        LENGTHS.start(),
        LENGTHS.end()
    );
    let holder = holder.trim();
    Ok(Token {
        secret: secret.to_owned(),
        holder: (!holder.is_empty()).then(|| holder.parse()).transpose()?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_names_and_skips_comments() {
        let tokens = parse("# ops\r\n\r\n 0123456789abcdef\tAda L \r\nfedcba9876543210").unwrap();
        let read: Vec<_> = tokens
            .iter()
            .map(|token| (&*token.secret, token.holder.as_deref()))
            .collect();
        assert_eq!(
            read,
            [
                ("0123456789abcdef", Some("Ada L")),
                ("fedcba9876543210", None)
            ]
        );
    }

    #[test]
    fn an_error_gives_the_line_but_not_the_secret() {
        let error = format!("{:#}", parse("# ops\nhunter2\n").err().unwrap());
        assert!(error.starts_with("line 2: a token is 16"), "{error}");
        assert!(!error.contains("hunter2"));
        assert!(parse("# nobody\n").is_err());
    }
}
