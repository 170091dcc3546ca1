//! Finds values whose name says that they are secret: `password=x`, `"token": "x"`, `--secret x`,
//! query parameters, and the headers that carry credentials.

use std::ops::Range;

use super::words::{
    QUOTES, is_line_break, looks_random, quote_length, quoted, runs, scan, skip_blanks, value,
    without_closers,
};

/// A name is secret if it holds one of these.
const SECRET_ANYWHERE: [&str; 7] = [
    "password",
    "passwd",
    "passphrase",
    "secret",
    "token",
    "credential",
    "requirepass",
];
/// A name is secret if its last word is one of these.
const SECRET_LAST: [&str; 17] = [
    "pass",
    "pwd",
    "pw",
    "psk",
    "auth",
    "masterauth",
    "sig",
    "signature",
    "jwt",
    "sessionid",
    "jsessionid",
    "phpsessid",
    "dbpass",
    "pgpass",
    "sshpass",
    "creds",
    "hmac",
];
/// A key is secret, wherever it stands, if one of these comes just before `key`.
const SECRET_KEYS: [&str; 13] = [
    "api",
    "access",
    "account",
    "app",
    "auth",
    "encryption",
    "license",
    "master",
    "private",
    "routing",
    "secret",
    "signing",
    "subscription",
];
/// A name with one of these as its last word only says something about a secret.
const ABOUT_A_SECRET: [&str; 20] = [
    "count",
    "dir",
    "encryption",
    "endpoint",
    "error",
    "exception",
    "expired",
    "expiry",
    "file",
    "length",
    "name",
    "path",
    "server",
    "service",
    "stdin",
    "tokens",
    "ttl",
    "type",
    "uri",
    "url",
];
/// After a name and a colon, these words begin a sentence, as in `check-token: exit status 1`.
const PROSE: [&str; 16] = [
    "cannot",
    "connection",
    "exit",
    "expired",
    "failed",
    "invalid",
    "it",
    "killed",
    "missing",
    "no",
    "not",
    "null",
    "permission",
    "required",
    "the",
    "yes",
];
/// The schemes of an Authorization header that take one word.
const SCHEMES: [&str; 3] = ["basic", "bearer", "token"];
/// A name may be followed by an escaped quote and a sign before its value.
const NAME_TRAILER_BYTES: usize = 3;

fn is_in_name(c: char) -> bool {
    c.is_ascii_alphanumeric() || "_-.".contains(c)
}

pub fn find(text: &str, found: &mut Vec<Range<usize>>) {
    let mut done = 0;
    for name in runs(text, is_in_name) {
        // What was taken for a value may end in a name, as in `secret: password: x`.
        if name.end + NAME_TRAILER_BYTES >= done
            && let Some(secret) = secret_after(text, name)
        {
            done = done.max(secret.end);
            found.push(secret);
        }
    }
}

/// What a name says of the value that follows it.
#[derive(Clone, Copy, PartialEq)]
enum Meaning {
    Secret,
    /// A plain `key` is secret as a parameter or a flag, but is an ordinary word in a sentence.
    SecretIfAssigned,
    Authorization,
    Cookie,
    /// `Bearer` and `Basic` come before a credential with no sign between them.
    Scheme,
}

/// `previous` is the text before the name, since `API key` and `IDENTIFIED BY` are two words.
fn meaning(name: &str, previous: &str) -> Option<Meaning> {
    let name = name.trim_end_matches(|c: char| !c.is_ascii_alphabetic());
    let lower = name.to_ascii_lowercase();
    let last = last_word(name).to_ascii_lowercase();
    let ends_with = |text: &str, word: &str| {
        let text = text.trim_end_matches([' ', '_', '-', '.']).as_bytes();
        text[text.len().saturating_sub(word.len())..].eq_ignore_ascii_case(word.as_bytes())
    };
    if let Some(before_key) = lower.strip_suffix("key") {
        let before_key = if lower == "key" { previous } else { before_key };
        if SECRET_KEYS.iter().any(|kind| ends_with(before_key, kind)) {
            return Some(Meaning::Secret);
        }
    }
    match last.as_str() {
        "authorization" => Some(Meaning::Authorization),
        "cookie" | "cookies" => Some(Meaning::Cookie),
        "bearer" | "basic" => Some(Meaning::Scheme),
        "by" if ends_with(previous, "identified") => Some(Meaning::Secret),
        last if ABOUT_A_SECRET.contains(&last) => None,
        last if SECRET_LAST.contains(&last) => Some(Meaning::Secret),
        _ if SECRET_ANYWHERE.iter().any(|word| lower.contains(word)) => Some(Meaning::Secret),
        "code" if previous.ends_with(['?', '&']) => Some(Meaning::Secret),
        "key" | "session" => Some(Meaning::SecretIfAssigned),
        _ => None,
    }
}

/// The last word of `snake_case`, `kebab-case`, `dotted.names` or `camelCase`.
fn last_word(name: &str) -> &str {
    let word = name.rsplit(['_', '-', '.']).next().unwrap_or(name);
    let is_hump = |pair: &[u8]| pair[0].is_ascii_lowercase() && pair[1].is_ascii_uppercase();
    let hump = word.as_bytes().windows(2).rposition(is_hump);
    &word[hump.map_or(0, |index| index + 1)..]
}

/// What stands between a name and its value.
#[derive(Clone, Copy, PartialEq)]
enum Link {
    Equals,
    Colon,
    /// The name is a flag of a command line, and the value is the next argument.
    Argument,
    /// The name is an XML tag.
    Tag,
    Space,
}

/// Gives the link after a name, and where the value starts.
fn link(text: &str, name: &Range<usize>) -> Option<(Link, usize)> {
    let mut after_name = name.end + quote_length(text, name.end).unwrap_or(0);
    after_name += usize::from(text[after_name..].starts_with(']'));
    let at = skip_blanks(text, after_name);
    let is_flag = text[name.clone()].starts_with('-');
    let (link, length) = match text.as_bytes()[at..] {
        [b'=', b'>', ..] | [b':', b'=', ..] => (Link::Equals, 2),
        [b'=', ..] => (Link::Equals, 1),
        [b'%', b'3', b'D' | b'd', ..] => (Link::Equals, 3),
        [b':', b':', ..] => return None,
        [b':', ..] => (Link::Colon, 1),
        [b'>', ..] if text[..name.start].ends_with('<') => (Link::Tag, 1),
        // Python prints a command line as a list.
        [b',', ..] if after_name > name.end && is_flag => (Link::Argument, 1),
        _ if at == after_name => return None,
        _ if is_flag => (Link::Argument, 0),
        _ => (Link::Space, 0),
    };
    let start = skip_blanks(text, at + length);
    // In `password= host=db` the password is empty.
    let is_empty = link == Link::Equals && at == name.end && text[at + length..].starts_with(' ');
    if is_empty && starts_parameter(&text[start..]) {
        return None;
    }
    // Python marks bytes with a `b` before the quote.
    let is_bytes = text[start..].starts_with("b'");
    Some((link, start + usize::from(is_bytes)))
}

fn secret_after(text: &str, name: Range<usize>) -> Option<Range<usize>> {
    let previous = &text[..name.start];
    let meaning = meaning(&text[name.clone()], previous)?;
    let (link, start) = link(text, &name)?;
    let is_quoted = quote_length(text, start).is_some();
    let first_word = &text[start..scan(text, start, |c| !is_in_name(c))];
    let is_prose = PROSE
        .iter()
        .any(|word| first_word.eq_ignore_ascii_case(word))
        && text[start + first_word.len()..]
            .chars()
            .next()
            .is_none_or(|c| c.is_whitespace() || ",:;)}".contains(c));
    let is_in_path = previous.ends_with('/');
    match (meaning, link) {
        (_, Link::Colon | Link::Space) if is_in_path || is_prose => None,
        (_, Link::Argument) if text[start..].starts_with('-') => None,
        (_, Link::Tag) => Some(start..scan(text, start, |c| c == '<' || is_line_break(c))),
        (Meaning::Secret | Meaning::Scheme, Link::Space) => {
            let start = match first_word {
                "is" | "was" => skip_blanks(text, start + first_word.len()),
                _ => start,
            };
            let is_quoted = quote_length(text, start).is_some();
            let word = &text[start..scan(text, start, |c| c.is_whitespace() || c == '=')];
            let is_secret = is_quoted || (looks_random(word) && !word.starts_with('/'));
            is_secret.then(|| value(text, start))
        }
        (_, Link::Space) | (Meaning::Scheme, _) | (Meaning::SecretIfAssigned, Link::Colon) => None,
        (Meaning::Authorization, _) => Some(authorization(text, start)),
        _ if is_scheme(first_word) => Some(authorization(text, start)),
        _ if text[start..].starts_with(['{', '[']) => Some(bracketed(text, start)),
        _ if is_quoted => quoted(text, start),
        (Meaning::Cookie, _) => Some(rest_of_header(text, start)),
        (_, Link::Equals) => Some(parameter(text, start, previous.ends_with(';'))),
        _ => Some(value(text, start)),
    }
}

fn is_scheme(word: &str) -> bool {
    SCHEMES.iter().any(|known| word.eq_ignore_ascii_case(known))
}

/// What the bracket at `open` encloses. One that is never closed runs to the end of its line.
fn bracketed(text: &str, open: usize) -> Range<usize> {
    let mut depth = 0;
    let mut at = open;
    loop {
        at = scan(text, at, |c| "{[]}\"'".contains(c) || is_line_break(c));
        match text.as_bytes().get(at) {
            Some(b'{' | b'[') => depth += 1,
            Some(b'}' | b']') if depth > 1 => depth -= 1,
            Some(b'"' | b'\'') => {
                at = quoted(text, at).map_or(at, |string| string.end);
                if !text[at..].starts_with(QUOTES) {
                    return open + 1..at;
                }
            }
            _ => return open + 1..at,
        }
        at += 1;
    }
}

fn authorization(text: &str, start: usize) -> Range<usize> {
    let inside = start + quote_length(text, start).unwrap_or(0);
    let scheme = &text[inside..scan(text, inside, |c| !c.is_ascii_alphabetic())];
    let after_scheme = inside + scheme.len();
    if is_scheme(scheme) && text[after_scheme..].starts_with(' ') {
        let start = skip_blanks(text, after_scheme);
        let end = scan(text, start, |c| c.is_whitespace() || QUOTES.contains(&c));
        if start < end {
            return start..end;
        }
    }
    quoted(text, start).unwrap_or_else(|| rest_of_header(text, start))
}

fn rest_of_header(text: &str, start: usize) -> Range<usize> {
    without_closers(text, start..scan(text, start, is_line_break))
}

fn starts_parameter(text: &str) -> bool {
    let name_end = scan(text, 0, |c| !is_in_name(c));
    name_end > 0 && text[name_end..].starts_with('=') && !text[name_end..].starts_with("==")
}

/// A value that is not quoted ends at a space, or where the next parameter begins. In the
/// connection strings of ODBC and .NET it may hold spaces, and ends at a semicolon.
fn parameter(text: &str, start: usize, is_connection_string: bool) -> Range<usize> {
    let ends_value = |&(offset, c): &(usize, char)| match c {
        '&' | ';' | ',' => starts_parameter(&text[start + offset + 1..]),
        ' ' => !is_connection_string,
        _ => c.is_whitespace(),
    };
    let end = text[start..].char_indices().find(ends_value);
    let end = end.map_or(text.len(), |(offset, _)| start + offset);
    without_closers(text, start..end)
}
