//! Finds where words, lines and quoted values end. Every position is a byte offset into the text.

use std::ops::Range;

pub const QUOTES: [char; 3] = ['"', '\'', '`'];
/// The punctuation that may follow a value without being part of it.
const CLOSERS: [char; 9] = ['"', '\'', '`', ',', ';', ')', ']', '}', '>'];

/// The position of the first character from `start` on that `stops`, or else the text's end.
pub fn scan(text: &str, start: usize, stops: impl Fn(char) -> bool) -> usize {
    text[start..]
        .find(stops)
        .map_or(text.len(), |offset| start + offset)
}

pub fn is_line_break(c: char) -> bool {
    c == '\n' || c == '\r'
}

/// Each longest run of the characters that `belong`.
pub fn runs(text: &str, belongs: impl Fn(char) -> bool) -> impl Iterator<Item = Range<usize>> {
    let mut end = 0;
    std::iter::from_fn(move || {
        let start = scan(text, end, &belongs);
        end = scan(text, start, |c| !belongs(c));
        (start < end).then_some(start..end)
    })
}

/// Skips spaces, tabs and the escape sequences with which loggers colour a field.
pub fn skip_blanks(text: &str, mut at: usize) -> usize {
    loop {
        at = scan(text, at, |c| c != ' ' && c != '\t');
        if !text[at..].starts_with("\x1b[") {
            return at;
        }
        at = scan(text, at + 2, |c| !c.is_ascii_digit() && c != ';');
        at += usize::from(text[at..].starts_with('m'));
    }
}

/// The length of the quote at `at`, which may be escaped as it is in a string inside JSON.
pub fn quote_length(text: &str, at: usize) -> Option<usize> {
    let rest = &text[at..];
    let unescaped = rest.strip_prefix('\\').unwrap_or(rest);
    let length = rest.len() - unescaped.len() + 1;
    unescaped.starts_with(QUOTES).then_some(length)
}

/// What the quote at `at` encloses. A quote that is never closed runs to the end of its line.
pub fn quoted(text: &str, at: usize) -> Option<Range<usize>> {
    let start = at + quote_length(text, at)?;
    let quote = &text[at..start];
    let mut characters = text[start..].char_indices();
    while let Some((offset, c)) = characters.next() {
        if is_line_break(c) || text[start + offset..].starts_with(quote) {
            return Some(start..start + offset);
        }
        if c == '\\' {
            characters.next();
        }
    }
    Some(start..text.len())
}

pub fn without_closers(text: &str, word: Range<usize>) -> Range<usize> {
    word.start..word.start + text[word].trim_end_matches(CLOSERS).len()
}

/// The quoted string or the word that starts at `at`.
pub fn value(text: &str, at: usize) -> Range<usize> {
    quoted(text, at)
        .unwrap_or_else(|| without_closers(text, at..scan(text, at, char::is_whitespace)))
}

/// Whether a word is unlike the words of a sentence: long, or with digits or capitals inside it.
pub fn looks_random(word: &str) -> bool {
    let is_unusual = |c: char| c.is_ascii_digit() || c.is_ascii_uppercase();
    word.len() >= 20 || (word.len() >= 6 && word.chars().skip(1).any(is_unusual))
}
