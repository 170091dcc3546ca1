//! Text for people: safe to print, and short enough to read.

use std::borrow::Cow;
use std::fmt::Display;

/// Control characters, and the invisible ones that break or reverse a line.
pub fn is_unprintable(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Escapes whatever a terminal would obey.
pub fn printable(text: &str) -> Cow<'_, str> {
    if !text.chars().any(is_unprintable) {
        return Cow::Borrowed(text);
    }
    let mut escaped = String::with_capacity(text.len() + 8);
    for c in text.chars() {
        if is_unprintable(c) {
            escaped.extend(c.escape_default());
        } else {
            escaped.push(c);
        }
    }
    Cow::Owned(escaped)
}

/// The known word that `typed` is most likely a slip for.
pub fn nearest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let typed: String = typed.to_lowercase().chars().take(128).collect();
    known
        .into_iter()
        .map(|word| (strsim::jaro_winkler(&typed, word), word))
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, word)| word)
}

pub fn no_such_node<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    match nearest(name, known) {
        Some(near) => format!("there is no node {name}; the nearest is {near}"),
        None => format!("there is no node {name}: no agent has been heard yet"),
    }
}

/// A length of time to about three digits, or from two minutes up in two units, as in "6m 55s".
pub fn rounded_ms(millis: f64) -> String {
    let (value, unit) = match millis.abs() {
        0.0 => return "0ms".to_owned(),
        ms if ms < 0.9995 => return format!("{:.0}us", millis * 1e3),
        ms if ms < 999.5 => (millis, "ms"),
        ms if ms < 120e3 => (millis / 1e3, "s"),
        ms if ms < 3_599.5e3 => return in_two_units(millis / 1e3, 60.0, ["m", "s"]),
        ms if ms < 86_370e3 => return in_two_units(millis / 60e3, 60.0, ["h", "m"]),
        _ => return in_two_units(millis / 3_600e3, 24.0, ["d", "h"]),
    };
    let scale = match value.abs() {
        v if v < 10.0 => 100.0,
        v if v < 100.0 => 10.0,
        _ => 1.0,
    };
    format!("{}{unit}", (value * scale).round() / scale)
}

fn in_two_units(small: f64, ratio: f64, [large_unit, small_unit]: [&str; 2]) -> String {
    let large = (small.round() / ratio).trunc();
    match (small.round() % ratio).abs() {
        0.0 => format!("{large}{large_unit}"),
        rest => format!("{large}{large_unit} {rest}{small_unit}"),
    }
}

/// Writes a count with its noun, such as "1 beat" or "3 beats".
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Lists the first `shown` names, and says how many more there are.
pub fn some_of<T: Display>(names: impl IntoIterator<Item = T>, shown: usize) -> String {
    let mut names = names.into_iter();
    let first = names.by_ref().take(shown).map(|name| name.to_string());
    let listed = first.collect::<Vec<_>>().join(", ");
    match names.count() {
        0 => listed,
        more => format!("{listed} and {more} more"),
    }
}

/// Serialises a type through its `Display` and `FromStr`.
macro_rules! serde_as_text {
    ($name:ty) => {
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                let text = <String as serde::Deserialize>::deserialize(from)?;
                text.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(crate) use serde_as_text;

/// Declares an enum with one name for each variant, which JSON and people both see.
macro_rules! named_enum {
    ($(#[$meta:meta])* pub enum $enum:ident { $($(#[$own:meta])* $variant:ident = $name:literal,)* }) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
        $(#[$meta])*
        pub enum $enum {
            $($(#[$own])* #[serde(rename = $name)] $variant,)*
        }

        impl $enum {
            pub const ALL: [Self; [$($name),*].len()] = [$(Self::$variant),*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),* }
            }
        }

        impl std::fmt::Display for $enum {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.name())
            }
        }
    };
}
pub(crate) use named_enum;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escape_sequences_become_text() {
        assert_eq!(printable("a\x1b[2Jb\n"), "a\\u{1b}[2Jb\\n");
        assert_eq!(printable("héllo 世界"), "héllo 世界");
    }

    #[test]
    fn finds_the_word_that_was_meant() {
        assert_eq!(nearest("Intervall", ["seed", "interval"]), Some("interval"));
    }

    #[test]
    fn rounds_to_three_digits() {
        let written = [0.0, 0.0812, 1.234, 412.3, 999.7, 90e3, 10_800e3].map(rounded_ms);
        assert_eq!(
            written,
            ["0ms", "81us", "1.23ms", "412ms", "1s", "90s", "3h"]
        );
    }
}
