//! An agent's settings, and the checks on them.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use qualm_common::lazy::Selection;
use qualm_common::model::id::{Labels, Name};
use qualm_common::model::message::{MAX_INTERVAL, MIN_INTERVAL};
use qualm_common::protocol::auth::NodeKey;
use qualm_common::protocol::sender::Config;
use qualm_common::protocol::wire::MAX_MONITORS;
use qualm_common::text::printable;
use qualm_common::time::Span;

use crate::error::{Context, Error};
use crate::key_file;
use crate::log::Log;

/// Sets an [`Agent`](crate::Agent) up. Nothing is checked until [`start`](Self::start).
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    pub(crate) name: String,
    interval: Span,
    labels: Vec<(String, String)>,
    allow_faults: bool,
    fanout: usize,
    selection: Selection,
    pub(crate) monitors: Vec<String>,
    pub(crate) key_file: Option<PathBuf>,
    pub(crate) insecure: bool,
    pub(crate) realtime: bool,
    pub(crate) lifeline: bool,
    pub(crate) mesh: bool,
    pub(crate) mesh_listen: Option<SocketAddr>,
    pub(crate) relay: Option<String>,
    pub(crate) log: Log,
}

impl Builder {
    /// `name` is the node's, up to 128 printable bytes.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            interval: Span::from_millis(100),
            labels: Vec::new(),
            allow_faults: false,
            fanout: 2,
            selection: Selection::default(),
            monitors: Vec::new(),
            key_file: None,
            insecure: false,
            realtime: false,
            lifeline: true,
            mesh: false,
            mesh_listen: None,
            relay: None,
            log: Log::none(),
        }
    }

    /// Adds `HOST` or `HOST:PORT`. A name may stand for many monitors, and need not resolve yet.
    pub fn monitor(mut self, address: impl Into<String>) -> Self {
        self.monitors.push(address.into());
        self
    }

    /// How many of the monitors to beat to. The default is 2.
    pub fn fanout(mut self, monitors: usize) -> Self {
        self.fanout = monitors;
        self
    }

    /// Between beats, from 1 ms to 1 h. The default is 100 ms.
    pub fn interval(mut self, interval: Duration) -> Self {
        self.interval = interval.into();
        self
    }

    /// Adds a label, by which groups can choose their members.
    pub fn label(mut self, key: impl Into<String>, value: impl Into<String>) -> Self {
        self.labels.push((key.into(), value.into()));
        self
    }

    /// The file that holds this node's key. A change to it is picked up within 2 s.
    pub fn key_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.key_file = Some(path.into());
        self
    }

    /// Allows monitors on other hosts although there is no key.
    pub fn insecure(mut self, insecure: bool) -> Self {
        self.insecure = insecure;
        self
    }

    /// Lets operators inject faults, which touch only the agent's own beats and answers.
    pub fn allow_faults(mut self, allow: bool) -> Self {
        self.allow_faults = allow;
        self
    }

    /// Runs the agent's thread at real-time priority, or logs why it cannot.
    pub fn realtime(mut self, realtime: bool) -> Self {
        self.realtime = realtime;
        self
    }

    /// Whether to keep an idle TCP connection to each monitor, by which it learns at once that the
    /// program has ended, and tells a stall from a cut. The default is true.
    pub fn lifeline(mut self, lifeline: bool) -> Self {
        self.lifeline = lifeline;
        self
    }

    /// Whether to probe the other agents that its monitors name, and answer them on UDP port 7467.
    pub fn mesh(mut self, mesh: bool) -> Self {
        self.mesh = mesh;
        self
    }

    /// Joins the mesh at this address. With port 0 the system chooses one, and peers are told of it.
    pub fn mesh_listen(mut self, address: SocketAddr) -> Self {
        (self.mesh, self.mesh_listen) = (true, Some(address));
        self
    }

    /// Which of the messages given to [`Agent::send`](crate::Agent::send) stand in for beats.
    pub fn selection(mut self, selection: Selection) -> Self {
        self.selection = selection;
        self
    }

    /// Receives the agent's few log lines, which are otherwise dropped. Beats wait while it runs.
    pub fn log(mut self, log: impl Fn(&str) + Send + Sync + 'static) -> Self {
        self.log = Log(Arc::new(log));
        self
    }

    pub(crate) fn is_local_only(&self) -> bool {
        self.key_file.is_none() && !self.insecure
    }

    pub(crate) fn sender_config(&self) -> Result<Config, Error> {
        let (interval, fanout) = (self.interval, self.fanout);
        if !(MIN_INTERVAL..=MAX_INTERVAL).contains(&interval) {
            return Err(Error::new(format!(
                "an interval of {interval} is outside the limits of {MIN_INTERVAL} to {MAX_INTERVAL}"
            )));
        }
        if !(1..=MAX_MONITORS).contains(&fanout) {
            return Err(Error::new(format!(
                "a fanout of {fanout} is outside the limits of 1 to {MAX_MONITORS}"
            )));
        }
        let read = |path: &PathBuf| key_file::read(path, NodeKey::parse_file);
        Ok(Config {
            name: self.name.parse().context("the node's name")?,
            interval,
            labels: self.checked_labels()?,
            key: self.key_file.as_ref().map(read).transpose()?,
            allow_faults: self.allow_faults,
            fanout,
            selection: self.selection,
        })
    }

    fn checked_labels(&self) -> Result<Labels, Error> {
        let mut labels = BTreeMap::new();
        for (key, value) in &self.labels {
            let label = format!("the label {key:.40}={value:.40}");
            let name = |text: &str| text.parse::<Name>().context(printable(&label));
            if labels.insert(name(key)?, name(value)?).is_some() {
                return Err(Error::new(format!("{label} repeats its key")));
            }
        }
        labels.try_into().context("the labels")
    }
}
