//! The config's `[metrics]` table.

use std::collections::BTreeSet;
use std::ops::Deref;

use qualm_common::model::id::MAX_NAME_BYTES;
use qualm_common::text::printable;

#[derive(Clone, Debug, PartialEq, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MetricsConfig {
    /// False leaves out the series that every node has, and keeps those of nodes in trouble.
    pub nodes: bool,
    /// Adds three series for each node and detector.
    pub detectors: bool,
    /// Agents' labels to copy onto `qualm_node_state` and `qualm_node_trouble`.
    pub node_labels: BTreeSet<LabelName>,
}

impl Default for MetricsConfig {
    fn default() -> Self {
        Self {
            nodes: true,
            detectors: false,
            node_labels: BTreeSet::new(),
        }
    }
}

/// A label that the user adds, which Prometheus and Alertmanager both accept.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Deserialize)]
#[serde(try_from = "String")]
pub struct LabelName(String);

impl LabelName {
    const TAKEN: [&str; 7] = [
        "alertname",
        "node",
        "group",
        "monitor",
        "observer",
        "state",
        "cause",
    ];
}

impl TryFrom<String> for LabelName {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        let is_valid = name.starts_with(|c: char| c.is_ascii_alphabetic())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        if name.len() > MAX_NAME_BYTES {
            Err(format!("a label's name may have {MAX_NAME_BYTES} bytes"))
        } else if !is_valid {
            Err(format!(
                "\"{}\" cannot be a label: use a letter, then letters, digits and _",
                printable(&name)
            ))
        } else if Self::TAKEN.contains(&name.as_str()) {
            Err(format!("qualm sets the label \"{name}\" itself"))
        } else {
            Ok(Self(name))
        }
    }
}

impl Deref for LabelName {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}
