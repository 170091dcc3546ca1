//! Finds the user part of URLs and of addresses such as `user:password@host`, and webhooks' paths.

use std::ops::Range;

use super::words::{QUOTES, is_line_break, looks_random, runs, scan, without_closers};

/// JSON may escape the slashes.
const AFTER_SCHEME: [&str; 2] = ["://", r":\/\/"];
/// Whoever knows what follows one of these can post to that chat.
const WEBHOOKS: [&str; 6] = [
    "hooks.slack.com/",
    "/api/webhooks/",
    "api.telegram.org/bot",
    "/webhookb2/",
    "/hooks/",
    "hc-ping.com/",
];
/// These come before a name that holds an `@`, and are no user's name.
const NOT_USERS: [&str; 2] = ["unit", "mailto"];

pub fn find(text: &str, found: &mut Vec<Range<usize>>) {
    for separator in AFTER_SCHEME {
        let mut start = 0;
        for (index, part) in text.split(separator).enumerate() {
            if index > 0 {
                found.push(start..start + user_part_length(part));
            }
            start += part.len() + separator.len();
        }
    }
    for word in runs(text, |c| !c.is_whitespace()) {
        let offset = |part: Range<usize>| word.start + part.start..word.start + part.end;
        let word = &text[word.clone()];
        found.extend(bare_login(word).map(offset));
        found.extend(encoded_user_part(word).map(offset));
        found.extend(webhook_path(word).map(offset));
    }
}

/// `url` starts after the scheme, and ends before the next URL's `://`.
fn user_part_length(url: &str) -> usize {
    let word = &url[..scan(url, 0, char::is_whitespace)];
    let authority = &word[..scan(word, 0, |c| "/?#".contains(c))];
    // People paste passwords without escaping them, so a user part may hold `@`, `/` or a space.
    if authority.contains('@') {
        return last_at_before_query(word).unwrap_or(0);
    }
    let Some((_, after_colon)) = authority.split_once(':') else {
        // A token in Base64 may hold a slash, and what precedes that is unlike a host's name.
        let is_token = !authority.contains('.') && looks_random(authority);
        return last_at_before_query(word).filter(|_| is_token).unwrap_or(0);
    };
    let after_digits = after_colon.trim_start_matches(|c: char| c.is_ascii_digit());
    let is_port = after_digits.len() < after_colon.len()
        && after_digits
            .chars()
            .next()
            .is_none_or(|c| QUOTES.contains(&c) || ":,;.)]}>\\".contains(c));
    if authority.starts_with('[') {
        return 0;
    }
    if is_port {
        // Digits and then a slash may be a port and a path, or the start of a password.
        return last_at_before_query(word).unwrap_or(0);
    }
    let line = &url[..scan(url, 0, is_line_break)];
    let with_spaces = line.find('@').filter(|_| !after_colon.is_empty());
    word.rfind('@').or(with_spaces).unwrap_or(0)
}

/// The last `@` of a URL, other than those of `/@name` and `?mail=name@host`.
fn last_at_before_query(url: &str) -> Option<usize> {
    let starts_query = |&(mark, _): &(usize, &str)| {
        let name_end = scan(url, mark + 1, |c| !c.is_ascii_lowercase() && c != '_');
        name_end > mark + 1 && url[name_end..].starts_with('=')
    };
    let query = url.match_indices('?').find(starts_query);
    let before_query = &url[..query.map_or(url.len(), |(mark, _)| mark)];
    let mut signs = before_query.rmatch_indices('@').map(|(at, _)| at);
    signs.find(|&at| !url[..at].ends_with('/'))
}

/// Finds `user:password` before an `@` where there is no scheme, as in the DSNs of Go and JDBC.
fn bare_login(word: &str) -> Option<Range<usize>> {
    if AFTER_SCHEME
        .iter()
        .any(|separator| word.contains(separator))
    {
        return None;
    }
    let at = word.rfind('@')?;
    let colon = word[..at].find(':')?;
    let is_in_name = |c: char| c.is_ascii_alphanumeric() || "_-.%+@".contains(c);
    let start = word[..colon].trim_end_matches(is_in_name).len();
    let is_image_digest = word[at..].starts_with("@sha256:");
    let is_login = start < colon && !is_image_digest && !NOT_USERS.contains(&&word[start..colon]);
    is_login.then_some(start..at)
}

/// Finds the user part of a URL that is percent-encoded, as it is in another URL's query.
fn encoded_user_part(word: &str) -> Option<Range<usize>> {
    const AFTER_SCHEME: &str = "%3A%2F%2F";
    let at = word.rfind("%40")?;
    let scheme_end = word[..at].to_ascii_uppercase().find(AFTER_SCHEME)?;
    Some(scheme_end + AFTER_SCHEME.len()..at)
}

fn webhook_path(word: &str) -> Option<Range<usize>> {
    let after = |sign: &&str| Some(word.find(sign)? + sign.len());
    let start = WEBHOOKS.iter().find_map(after)?;
    let is_url = word.contains("://") || word.contains("url");
    let path = without_closers(word, start..word.trim_end_matches(':').len().max(start));
    is_url.then_some(path)
}
