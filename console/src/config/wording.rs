//! Turns the messages of the TOML parser and of serde into words for whoever wrote the file.

use qualm_common::text::nearest;

use super::problem::Problem;
use super::schema::File;

const JARGON: [(&str, &str); 8] = [
    ("missing field", "missing key"),
    ("invalid type: map", "invalid type: a table"),
    ("invalid type: sequence", "invalid type: a list"),
    ("expected a sequence", "expected a list"),
    ("expected a boolean", "expected true or false"),
    ("expected u64", "expected a whole number, 0 or more"),
    ("expected i64", "expected a whole number"),
    ("expected f64", "expected a number"),
];

pub fn toml_problem(error: &toml::de::Error, text: &str) -> Problem {
    let offset = error.span().map(|at| text.floor_char_boundary(at.start));
    let (before, rest) = text.split_at(offset.unwrap_or(text.len()));
    let message = plain_words(error.message(), before, rest);
    Problem { offset, message }
}

/// `before` and `rest` are the file up to the place of the error, and from there on.
fn plain_words(message: &str, before: &str, rest: &str) -> String {
    if let Some(unknown) = UnknownWord::read(message) {
        return unknown.advice();
    }
    let message = without_value(message);
    if message.contains("recurs") {
        return "this is nested past the limit of 80 levels".to_owned();
    }
    let reword = |text: String, &(jargon, plain): &(&str, &str)| text.replace(jargon, plain);
    let message = JARGON.iter().fold(message, reword);
    let line = rest.lines().next().unwrap_or_default();
    let whole_line = format!("{}{line}", before.rsplit('\n').next().unwrap_or_default());
    let hint = if message.contains("a table, expected a list") {
        "write its header with double brackets"
    } else if message.contains("a table, expected a number") {
        "put a name that holds a dot in quotes"
    } else if line.contains(['\u{a0}', '\u{202f}', '\u{200b}', '\u{3000}']) {
        "the line holds a no-break or other unusual space, so type it again"
    } else if whole_line.trim_start().starts_with("```") {
        "delete the ``` lines that were copied with it"
    } else if line.contains(['“', '”', '‘', '’']) {
        "use straight quotes"
    } else {
        return message;
    };
    format!("{message}: {hint}")
}

/// Serde quotes a value of the wrong type, which may be a secret.
fn without_value(message: &str) -> String {
    let kinds = [("string ", "a text"), ("integer ", "a whole number")];
    for (serde_word, plain) in kinds {
        if let Some((fault, found)) = message.split_once(": ")
            && matches!(fault, "invalid type" | "invalid value")
            && found.starts_with(serde_word)
            && let Some((_, expected)) = found.rsplit_once(", expected ")
        {
            return format!("{fault}: {plain}, expected {expected}");
        }
    }
    message.to_owned()
}

/// Serde lists every known word after an unknown one. The nearest is more use.
struct UnknownWord<'a> {
    is_key: bool,
    typed: &'a str,
    known: Vec<&'a str>,
}

impl<'a> UnknownWord<'a> {
    fn read(message: &'a str) -> Option<Self> {
        let (kind, rest) = message.strip_prefix("unknown ")?.split_once(" `")?;
        let (typed, known) = rest.rsplit_once("`, expected ")?;
        Some(Self {
            is_key: kind == "field",
            typed,
            known: known.split('`').skip(1).step_by(2).collect(),
        })
    }

    fn advice(&self) -> String {
        let (kind, typed) = (if self.is_key { "key" } else { "value" }, self.typed);
        let meant = nearest(typed, self.known.iter().copied()).unwrap_or_default();
        let advice = format!("unknown {kind} `{typed:.60}`: the nearest known {kind} is `{meant}`");
        if self.is_key && is_top_level(typed) {
            return format!("{advice}; the file's own `{typed}` goes above the first table");
        }
        advice
    }
}

/// Asks the schema itself, so that there is no second list of keys to keep in step.
fn is_top_level(key: &str) -> bool {
    let refusal = toml::from_str::<File>("_ = 0").err();
    refusal.is_some_and(|error| {
        UnknownWord::read(error.message()).is_some_and(|u| u.known.contains(&key))
    })
}
