//! The config's `[alerts]` table.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::path::PathBuf;

use qualm_common::model::id::Name;
use qualm_common::time::Span;
use reqwest::Url;
use serde::{Deserialize, Deserializer, de};

use super::metrics::LabelName;
use super::value::{Count, urls, within};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AlertConfig {
    /// Every member of an Alertmanager cluster, since each must get every alert.
    #[serde(deserialize_with = "urls")]
    pub alertmanager: Vec<Endpoint>,
    pub alertmanager_token_file: Option<PathBuf>,
    #[serde(deserialize_with = "urls")]
    pub webhook: Vec<Endpoint>,
    pub webhook_token_file: Option<PathBuf>,
    /// A program and its arguments.
    #[serde(deserialize_with = "program_and_args")]
    pub command: Vec<String>,
    /// An authority that is trusted beside the system's.
    pub ca_file: Option<PathBuf>,
    /// Another hub. While it is healthy, this one leaves webhooks and the command to it.
    pub standby_for: Option<Endpoint>,
    /// Labels that are added to every alert.
    pub labels: BTreeMap<LabelName, Name>,
    /// Agents' labels to copy onto their alerts.
    pub node_labels: BTreeSet<LabelName>,
    /// How long trouble must last. Raising it pages later, and for fewer blips.
    pub hold_down: Span,
    /// How long a subject that has alerted again must stay well before its alert resolves.
    pub damping: Span,
    /// How long a notification waits for others to share its delivery.
    pub batch: Span,
    #[serde(deserialize_with = "count::<_, 1, 10_000>")]
    pub max_batch: usize,
    /// The time allowed for one request or one run of the command.
    #[serde(deserialize_with = "period")]
    pub timeout: Span,
    /// How often an alert is tried again before it counts as shed. Only one that is over is then dropped.
    #[serde(deserialize_with = "count::<_, 0, 100>")]
    pub retries: usize,
    /// The time between reminders to Alertmanager, which resolves an alert that misses four.
    #[serde(deserialize_with = "period")]
    pub resend: Span,
    /// Raise a warning for degraded or flapping nodes.
    pub degraded: bool,
    pub flapping: bool,
}

impl Default for AlertConfig {
    fn default() -> Self {
        Self {
            alertmanager: Vec::new(),
            alertmanager_token_file: None,
            webhook: Vec::new(),
            webhook_token_file: None,
            command: Vec::new(),
            ca_file: None,
            standby_for: None,
            labels: BTreeMap::new(),
            node_labels: BTreeSet::new(),
            hold_down: Span::from_secs(5),
            damping: Span::from_secs(60),
            batch: Span::from_secs(1),
            max_batch: 1_000,
            timeout: Span::from_secs(10),
            retries: 6,
            resend: Span::from_secs(30),
            degraded: true,
            flapping: true,
        }
    }
}

/// An HTTP or HTTPS address.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Endpoint(pub Url);

impl Endpoint {
    /// Puts `path` at its end, unless the user has written it there.
    pub fn ending_in(&self, path: &str) -> Self {
        let base = self.0.path().trim_end_matches('/').trim_end_matches(path);
        let mut url = self.0.clone();
        url.set_path(&format!("{base}{path}"));
        Self(url)
    }

    /// It stays the same address when its password changes.
    pub fn without_password(&self) -> String {
        let mut url = self.0.clone();
        // This fails only for a URL with no host.
        let _ = url.set_password(None);
        url.into()
    }
}

impl TryFrom<String> for Endpoint {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let url = Url::parse(text.trim()).ok();
        url.filter(|url| matches!(url.scheme(), "http" | "https"))
            .map(Self)
            .ok_or("not an HTTP address: write it as http://HOST:PORT or https://HOST/PATH")
    }
}

/// Shows only the origin, since a webhook's path and password are secrets.
impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.origin().ascii_serialization())
    }
}

fn program_and_args<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    Vec::deserialize(deserializer).map_err(|_| {
        de::Error::custom(
            "no shell reads the command, so write it as a list, such as [\"/usr/local/bin/page\", \"--urgent\"]",
        )
    })
}

fn count<'de, D: Deserializer<'de>, const MIN: u32, const MAX: u32>(
    deserializer: D,
) -> Result<usize, D::Error> {
    Count::<MIN, MAX>::deserialize(deserializer).map(|count| count.0 as usize)
}

fn period<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Span, D::Error> {
    let span = Span::deserialize(deserializer)?;
    within(span, Span::from_millis(100), Span::from_secs(3_600)).map_err(de::Error::custom)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mistakes_are_refused_with_the_remedy() {
        for (table, remedy) in [
            ("webhook = 'localhost:9000'", "http://HOST:PORT"),
            ("command = 'page --now'", "write it as a list"),
            ("timeout = '0s'", "between 100ms and 1h"),
            ("max_batch = 0", "between 1 and 10000"),
            ("labels = { node = 'x' }", "sets the label"),
        ] {
            let error = toml::from_str::<AlertConfig>(table)
                .unwrap_err()
                .to_string();
            assert!(error.contains(remedy), "{error}");
        }
    }

    #[test]
    fn an_api_path_is_added_once_and_never_shown() {
        for written in ["am", "am/", "am/api/v2/alerts"] {
            let endpoint = Endpoint::try_from(format!("http://u:secret@h:1/{written}")).unwrap();
            let api = endpoint.ending_in("/api/v2/alerts");
            assert_eq!(api.0.path(), "/am/api/v2/alerts");
            assert_eq!(api.to_string(), "http://h:1");
        }
    }
}
