//! Finds passwords that well-known programs take after a one-letter option, as in `mysql -pSECRET`.

use std::ops::Range;

use super::words::{QUOTES, is_line_break, runs, skip_blanks, value};

/// The start of a program's name, and an option of that program whose value is secret.
const SECRET_OPTIONS: [(&str, &str); 15] = [
    ("curl", "-u"),
    ("curl", "-U"),
    ("curl", "--user"),
    ("curl", "--proxy-user"),
    ("etcdctl", "--user"),
    ("cqlsh", "-p"),
    ("ldap", "-w"),
    ("mariadb", "-p"),
    ("mongo", "-p"),
    ("mosquitto", "-P"),
    ("mysql", "-p"),
    ("redis-cli", "-a"),
    ("sqlcmd", "-P"),
    ("sshpass", "-p"),
    ("valkey-cli", "-a"),
];

/// A command line may be printed as a shell takes it, or as a list of quoted words.
fn separates_words(c: char) -> bool {
    c.is_whitespace() || QUOTES.contains(&c) || "[(,".contains(c)
}

pub fn find(text: &str, found: &mut Vec<Range<usize>>) {
    let mut is_named = [false; SECRET_OPTIONS.len()];
    let mut previous_end = 0;
    let mut done = 0;
    for place in runs(text, |c| !separates_words(c)) {
        if text[previous_end..place.start].contains(is_line_break) {
            is_named.fill(false);
        }
        previous_end = place.end;
        let word = &text[place.clone()];
        let program = word.rsplit(['/', ':', '=']).find(|part| !part.is_empty());
        for ((name, option), is_named) in SECRET_OPTIONS.iter().zip(&mut is_named) {
            if *is_named
                && place.start >= done
                && let Some(secret) = value_of(text, &place, option)
            {
                done = secret.end;
                found.push(secret);
            }
            *is_named |= program.is_some_and(|program| program.starts_with(name));
        }
    }
}

fn value_of(text: &str, word: &Range<usize>, option: &str) -> Option<Range<usize>> {
    let attached = text[word.clone()].strip_prefix(option)?;
    let after_option = word.start + option.len();
    if attached.starts_with('=') {
        return Some(value(text, after_option + 1));
    }
    if !attached.is_empty() {
        return (!option.starts_with("--")).then(|| value(text, after_option));
    }
    let rest = &text[after_option..];
    let is_in_list = rest.starts_with(QUOTES) && rest[1..].starts_with(',');
    let start = skip_blanks(text, after_option + if is_in_list { 2 } else { 0 });
    (!text[start..].starts_with('-')).then(|| value(text, start))
}
