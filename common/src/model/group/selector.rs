//! Which nodes a piece of text stands for.

use std::fmt;
use std::str::FromStr;

use globset::{GlobBuilder, GlobSet};
use serde::{Deserialize, Serialize};

use crate::model::id::{Labels, Name};

/// A node's name, a glob over names (`db-*`), or a label whose value may be a glob (`rack=r7`).
///
/// It always matches the node that is named exactly so, whatever characters that name holds.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(from = "Name", into = "Name")]
pub struct Selector {
    text: Name,
    rule: Rule,
}

#[derive(Clone, Debug)]
enum Rule {
    Exact,
    Names(GlobSet),
    Label { key: String, values: GlobSet },
}

impl Rule {
    fn of(text: &str) -> Result<Self, globset::Error> {
        let compile = |pattern| {
            let glob = GlobBuilder::new(pattern).backslash_escape(true).build()?;
            GlobSet::builder().add(glob).build()
        };
        Ok(match text.split_once('=') {
            Some((key, value)) if !key.trim().is_empty() => Self::Label {
                key: key.trim().to_owned(),
                values: compile(value.trim())?,
            },
            _ if text.contains(['*', '?', '[', '{']) => Self::Names(compile(text)?),
            _ => Self::Exact,
        })
    }
}

impl Selector {
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// The one node that it names, unless it is a pattern.
    pub fn literal(&self) -> Option<&Name> {
        matches!(self.rule, Rule::Exact).then_some(&self.text)
    }

    pub fn matches(&self, name: &Name, labels: &Labels) -> bool {
        *name == self.text
            || match &self.rule {
                Rule::Exact => false,
                Rule::Names(names) => names.is_match(name.as_str()),
                Rule::Label { key, values } => labels
                    .get(key.as_str())
                    .is_some_and(|value| values.is_match(value.as_str())),
            }
    }
}

impl FromStr for Selector {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.parse::<Name>().map_err(|error| error.to_string())?;
        let rule = Rule::of(&text)
            .map_err(|error| format!("\"{text}\" is not a valid pattern: {}", error.kind()))?;
        Ok(Self { text, rule })
    }
}

/// A name that is no valid pattern stands for itself.
impl From<Name> for Selector {
    fn from(text: Name) -> Self {
        let rule = Rule::of(&text).unwrap_or(Rule::Exact);
        Self { text, rule }
    }
}

impl From<Selector> for Name {
    fn from(selector: Selector) -> Self {
        selector.text
    }
}

impl PartialEq for Selector {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.text.fmt(f)
    }
}
