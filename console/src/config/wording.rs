//! Turns the messages of the TOML parser and of serde into words for whoever wrote the file.

use qualm_common::text::nearest;

use super::problem::Problem;
use super::schema::File;

const JARGON: [(&str, &str); 7] = [
    ("missing field", "missing key"),
    ("invalid type: map", "invalid type: a table"),
    ("invalid type: sequence", "invalid type: a list"),
    ("expected a sequence", "expected a list"),
    ("expected a boolean", "expected true or false"),
    ("expected u64", "expected a whole number, 0 or more"),
    ("expected f64", "expected a number"),
];

pub fn toml_problem(error: &toml::de::Error, text: &str) -> Problem {
    let offset = error.span().map(|at| text.floor_char_boundary(at.start));
    let message = plain_words(error.message(), &text[offset.unwrap_or(text.len())..]);
    Problem { offset, message }
}

/// `rest` is the file from the place of the error on.
fn plain_words(message: &str, rest: &str) -> String {
    if let Some(unknown) = UnknownWord::read(message) {
        return unknown.advice();
    }
    if message.contains("recurs") {
        return "this is nested past the limit of 80 levels".to_owned();
    }
    let reword = |text: String, &(jargon, plain): &(&str, &str)| text.replace(jargon, plain);
    let message = JARGON.iter().fold(message.to_owned(), reword);
    let line = rest.lines().next().unwrap_or_default();
    let hint = if message.contains("a table, expected a list") {
        "write its header with double brackets"
    } else if message.contains("a table, expected a number") {
        "put a name that holds a dot in quotes"
    } else if line.contains(['\u{a0}', '\u{202f}', '\u{200b}', '\u{3000}']) {
        "the line holds a no-break or other unusual space, so type it again"
    } else if line.contains(['“', '”', '‘', '’']) {
        "use straight quotes"
    } else {
        return message;
    };
    format!("{message}: {hint}")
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
