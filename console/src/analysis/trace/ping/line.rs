//! What one line of ping's output says. Only its shape is read, since its words come in any language.

use std::net::{Ipv4Addr, Ipv6Addr};

use crate::analysis::trace::number;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LineKind {
    /// The line that opens a run.
    Opening,
    /// An echo reply. Windows gives no number.
    Reply {
        seq: Option<u16>,
        round_trip_us: i64,
    },
    /// An error or a timeout that names its probe.
    Unanswered {
        seq: u16,
    },
    /// Unix ping's closing counts.
    Totals {
        sent: u64,
        received: u64,
    },
    /// The heading of the statistics.
    Closing,
    /// Any other text. Inside a Windows run, it is the only sign of a lost probe.
    Sentence,
    Nothing,
}

/// Returns the text in lower case, with plain spaces and without colour codes.
pub fn tidy(bytes: &[u8]) -> String {
    let (mut text, mut in_escape) = (String::with_capacity(bytes.len()), false);
    for c in String::from_utf8_lossy(bytes).chars() {
        match c {
            '\x1b' => in_escape = true,
            _ if in_escape => in_escape = !c.is_ascii_alphabetic(),
            '\0' => {}
            '：' => text.push(':'),
            _ if c.is_whitespace() => text.push(' '),
            _ => text.push(c.to_ascii_lowercase()),
        }
    }
    text.truncate(text.trim_end().len());
    text
}

fn micros(digits: &str, scale: i32) -> Option<i64> {
    let mark = digits.bytes().find(|b| !b.is_ascii_digit());
    let parsed = number::parse(digits.as_bytes(), scale, mark);
    parsed.ok().map(|scaled| scaled.value)
}

/// The time that `ping -D` puts first, and the rest of the line.
pub fn stamp(text: &str) -> (Option<i64>, &str) {
    let bracketed = text.strip_prefix('[').and_then(|t| t.split_once(']'));
    let stamped = bracketed.and_then(|(time, rest)| Some((micros(time, 6)?, rest)));
    stamped.map_or((None, text), |(time, rest)| (Some(time), rest.trim_start()))
}

fn split_while(text: &str, belongs: impl Fn(char) -> bool) -> (&str, &str) {
    text.split_at(text.find(|c| !belongs(c)).unwrap_or(text.len()))
}

/// The probe's number, and what follows it.
fn sequence(text: &str) -> Option<(u16, &str)> {
    ["seq=", "icmp_seq ", "icmp_req="].iter().find_map(|key| {
        let (digits, rest) = split_while(text.split_once(key)?.1, |c| c.is_ascii_digit());
        // macOS counts its timeouts on past the 16 bits that a reply has.
        Some((digits.parse::<u64>().ok()? as u16, rest))
    })
}

/// The first `=12ms` or `<1ms`. A number followed by the next field's name, as in `=32 time=`, has no unit.
fn round_trip(text: &str) -> Option<i64> {
    text.match_indices(['=', '<']).find_map(|(at, sign)| {
        let is_numeric = |c: char| c.is_ascii_digit() || c == '.' || c == ',';
        let (digits, rest) = split_while(text[at + 1..].trim_start(), is_numeric);
        let (word, rest) = split_while(rest.trim_start(), |c| !" =<".contains(c));
        let is_unit = matches!(word, "ms" | "msec" | "m") || !word.is_ascii();
        let is_name = rest.trim_start().starts_with(['=', '<']);
        let value = micros(digits, 3).filter(|_| is_unit && !is_name)?;
        Some(if sign == "<" { value / 2 } else { value })
    })
}

fn is_address(word: &str) -> bool {
    let parses = |w: &str| w.parse::<Ipv4Addr>().is_ok() || w.parse::<Ipv6Addr>().is_ok();
    let word = word.split('%').next().unwrap_or(word);
    parses(word) || word.strip_suffix([':', '.']).is_some_and(parses)
}

/// Whether the line holds an address, and whether it holds a number by itself.
fn address_and_number(text: &str) -> (bool, bool) {
    let words = || text.split(|c: char| !(c.is_ascii_alphanumeric() || ".:%".contains(c)));
    let is_number = |word: &str| word.parse::<u16>().is_ok();
    (words().any(is_address), words().any(is_number))
}

/// Reads a line such as "20 packets transmitted, 15 received, 25% packet loss".
fn totals(text: &str) -> Option<LineKind> {
    let mut parts = text.split([',', '，']).map(|part| {
        let number = part.split(' ').find_map(|word| word.parse().ok());
        number.filter(|_| !part.contains('='))
    });
    let (sent, received) = (parts.next()??, parts.next()??);
    text.contains('%')
        .then_some(LineKind::Totals { sent, received })
}

pub fn classify(text: &str) -> LineKind {
    if let Some((seq, rest)) = sequence(text) {
        // A payload too small to carry the time leaves only the TTL.
        let round_trip = round_trip(rest).or_else(|| rest.starts_with(" ttl=").then_some(0));
        return round_trip.map_or(LineKind::Unanswered { seq }, |round_trip_us| {
            LineKind::Reply {
                seq: Some(seq),
                round_trip_us,
            }
        });
    }
    let (has_address, has_number) = address_and_number(text);
    if let (true, Some(round_trip_us)) = (has_address, round_trip(text)) {
        return LineKind::Reply {
            seq: None,
            round_trip_us,
        };
    }
    let is_heading = text.ends_with(':');
    // "ping:" starts an error, which may name the address and a size too.
    let says_ping = text.trim_start().starts_with("ping") && !text.starts_with("ping:");
    match (has_address, has_number) {
        (true, true) if is_heading || says_ping => LineKind::Opening,
        (true, false) if is_heading => LineKind::Closing,
        _ if text.starts_with("--- ") => LineKind::Closing,
        _ if is_heading || text.is_empty() || text.starts_with(' ') => LineKind::Nothing,
        _ if text.starts_with("^c") || text.starts_with("control-") => LineKind::Nothing,
        _ => totals(text).unwrap_or(LineKind::Sentence),
    }
}
