//! Finds credentials that can be told by their own shape, whatever stands around them.

use std::ops::Range;

use super::words::{looks_random, runs};

/// Issuers begin their tokens with these so that scanners can find them. `eyJ` begins a JWT.
const PREFIXES: [&str; 19] = [
    "AIza",
    "AKIA",
    "ASIA",
    "eyJ",
    "gho_",
    "ghp_",
    "ghs_",
    "ghu_",
    "github_pat_",
    "glpat-",
    "glsa_",
    "hvs.",
    "npm_",
    "rk_live_",
    "sk-",
    "sk_live_",
    "sk_test_",
    "xoxb-",
    "xoxp-",
];
const SHORTEST_TOKEN: usize = 20;
/// qualm's own key files have these before the digits.
const KEY_LINES: [&str; 2] = ["qualm-cluster-key-1", "qualm-node-key-1"];
const PEM_KEY: &str = "PRIVATE KEY-----";

pub fn find(text: &str, found: &mut Vec<Range<usize>>) {
    let mut follows_key_line = false;
    for place in runs(text, |c| c.is_ascii_alphanumeric() || "_-.".contains(c)) {
        let word = &text[place.clone()];
        let has_prefix = PREFIXES.iter().any(|prefix| word.starts_with(prefix));
        let is_token = has_prefix && word.len() >= SHORTEST_TOKEN;
        if is_token || (follows_key_line && looks_random(word)) {
            found.push(place);
        }
        follows_key_line = KEY_LINES.contains(&word);
    }
    let mut rest = 0;
    while let Some(offset) = text[rest..].find(PEM_KEY) {
        let header = &text[rest..rest + offset];
        let start = rest + offset + PEM_KEY.len();
        rest = start;
        if header
            .rsplit("-----")
            .next()
            .is_some_and(|label| label.starts_with("BEGIN"))
        {
            let length = text[start..].find("-----END");
            rest = length.map_or(text.len(), |length| start + length);
            found.push(start..rest);
        }
    }
}
