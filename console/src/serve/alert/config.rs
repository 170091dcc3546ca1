//! The config's `[alerts]` table.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::marker::PhantomData;
use std::path::{Path, PathBuf};

use qualm_common::model::id::Name;
use qualm_common::time::Span;
use reqwest::Url;
use serde::Deserialize;
use serde::de::value::{SeqAccessDeserializer, StrDeserializer};
use serde::de::{self, Deserializer, SeqAccess, Visitor};

use crate::serve::metrics::LabelName;

const MAX_URLS: usize = 16;

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// Every member of an Alertmanager cluster, since each must get every alert.
    #[serde(deserialize_with = "one_or_many")]
    pub alertmanager: Vec<Endpoint>,
    pub alertmanager_token_file: Option<PathBuf>,
    #[serde(deserialize_with = "one_or_many")]
    pub webhook: Vec<Endpoint>,
    pub webhook_token_file: Option<PathBuf>,
    /// A program and its arguments.
    #[serde(deserialize_with = "words")]
    pub command: Vec<String>,
    /// Trusted beside the system's authorities.
    pub ca_file: Option<PathBuf>,
    /// Another hub. While it is healthy, this one leaves webhooks and the command to it.
    pub standby_for: Option<Endpoint>,
    /// Added to every alert.
    pub labels: BTreeMap<LabelName, Name>,
    /// Agents' labels to copy onto their alerts.
    pub node_labels: BTreeSet<LabelName>,
    /// How long trouble must last. Raising it pages later, and for fewer blips.
    pub hold_down: Span,
    /// How long a subject that has alerted again must stay well before its alert resolves.
    pub damping: Span,
    /// How long a notice waits for others to share its delivery.
    pub batch: Span,
    #[serde(deserialize_with = "count::<_, 1, 10_000>")]
    pub max_batch: usize,
    /// For one request or one run of the command.
    #[serde(deserialize_with = "period")]
    pub timeout: Span,
    #[serde(deserialize_with = "count::<_, 0, 100>")]
    pub retries: usize,
    /// Between reminders to Alertmanager, which resolves an alert that misses four.
    #[serde(deserialize_with = "period")]
    pub resend: Span,
}

impl Default for Config {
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
        }
    }
}

impl Config {
    /// Makes relative paths start at `folder`. A bare program name is left to `PATH`.
    pub fn resolve_paths(&mut self, folder: &Path) {
        let files = [
            &mut self.alertmanager_token_file,
            &mut self.webhook_token_file,
            &mut self.ca_file,
        ];
        for file in files.into_iter().flatten() {
            *file = folder.join(&file);
        }
        if let Some(program) = self.command.first_mut().filter(|p| p.contains('/')) {
            *program = folder.join(&program).to_string_lossy().into_owned();
        }
    }
}

/// An HTTP or HTTPS address.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Endpoint(pub Url);

impl Endpoint {
    /// With `path` at its end, whether or not the user wrote it.
    pub fn ending_in(&self, path: &str) -> Self {
        let base = self.0.path().trim_end_matches('/').trim_end_matches(path);
        let mut url = self.0.clone();
        url.set_path(&format!("{base}{path}"));
        Self(url)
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

/// Only the origin, since a webhook's path and password are secrets.
impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.origin().ascii_serialization())
    }
}

/// Reads a URL, or a list of them.
pub fn one_or_many<'de, D: Deserializer<'de>, T: Deserialize<'de>>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    struct OneOrMany<T>(PhantomData<T>);

    impl<'de, T: Deserialize<'de>> Visitor<'de> for OneOrMany<T> {
        type Value = Vec<T>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a URL or a list of URLs")
        }

        fn visit_str<E: de::Error>(self, url: &str) -> Result<Vec<T>, E> {
            Ok(vec![T::deserialize(StrDeserializer::new(url))?])
        }

        fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<Vec<T>, A::Error> {
            Vec::deserialize(SeqAccessDeserializer::new(list))
        }
    }

    let urls = deserializer.deserialize_any(OneOrMany(PhantomData))?;
    if urls.len() > MAX_URLS {
        let message = format!("{} URLs are over the limit of {MAX_URLS}", urls.len());
        return Err(de::Error::custom(message));
    }
    Ok(urls)
}

fn words<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    Vec::deserialize(deserializer).map_err(|_| {
        de::Error::custom(
            "no shell reads the command, so write it as a list, such as [\"/usr/local/bin/page\", \"--urgent\"]",
        )
    })
}

fn count<'de, D: Deserializer<'de>, const MIN: usize, const MAX: usize>(
    deserializer: D,
) -> Result<usize, D::Error> {
    within(usize::deserialize(deserializer)?, MIN, MAX)
}

fn period<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Span, D::Error> {
    let span = Span::deserialize(deserializer)?;
    within(span, Span::from_millis(100), Span::from_secs(3_600))
}

fn within<T: PartialOrd + fmt::Display, E: de::Error>(value: T, min: T, max: T) -> Result<T, E> {
    if value < min || value > max {
        return Err(E::custom(format!("{value} is not between {min} and {max}")));
    }
    Ok(value)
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
            let error = toml::from_str::<Config>(table).unwrap_err().to_string();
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
