//! Removes credentials from free text, such as a check's output or a line for the log.
//!
//! A credential is known by its surroundings or by its shape. Each finder takes time in proportion
//! to the length of the text.

mod named;
mod options;
mod shapes;
#[cfg(test)]
mod tests;
mod urls;
mod words;

use std::borrow::Cow;

/// This stands where a credential stood.
pub const MASK: &str = "***";

/// Replaces each credential with [`MASK`].
///
/// Call it before the text is cut or escaped, since half a credential may not be recognised.
pub fn redact(text: &str) -> Cow<'_, str> {
    let mut found = Vec::new();
    urls::find(text, &mut found);
    named::find(text, &mut found);
    options::find(text, &mut found);
    shapes::find(text, &mut found);
    found.retain(|secret| !secret.is_empty());
    if found.is_empty() {
        return Cow::Borrowed(text);
    }
    found.sort_by_key(|secret| secret.start);
    let mut redacted = String::with_capacity(text.len());
    let mut done = 0;
    for secret in found {
        if secret.start > done || redacted.is_empty() {
            redacted.push_str(&text[done..secret.start]);
            redacted.push_str(MASK);
        }
        done = done.max(secret.end);
    }
    redacted.push_str(&text[done..]);
    Cow::Owned(redacted)
}
