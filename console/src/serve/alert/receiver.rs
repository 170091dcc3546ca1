//! Delivers one batch to Alertmanager, a webhook or a command.

use std::fmt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use qualm_common::model::event::WallTime;
use reqwest::{Certificate, Client, RequestBuilder, redirect};
use serde_json::{Value, json};
use tokio::io::AsyncWriteExt;

use super::notification::{AlertStatus, Notification};
use crate::base::clock::wall_clock;
use crate::base::files;
use crate::config::{AlertConfig, Endpoint};
use crate::serve::tls;

/// The version of the body that webhooks and commands get.
const FORMAT_VERSION: u32 = 1;
/// This is Prometheus's figure. An alert outlives a few lost reminders, but not its sender.
const REMINDERS_UNTIL_EXPIRY: i64 = 4;

#[derive(Clone)]
pub enum Receiver {
    Alertmanager(HttpTarget),
    Webhook(HttpTarget),
    Command { program: String, args: Vec<String> },
}

impl Receiver {
    pub fn all(config: &AlertConfig) -> Result<Vec<Self>> {
        let mut receivers = Vec::new();
        for endpoint in &config.alertmanager {
            let api = endpoint.ending_in("/api/v2/alerts");
            let token_file = config.alertmanager_token_file.clone();
            receivers.push(Self::Alertmanager(HttpTarget::new(
                api, token_file, config,
            )?));
        }
        for endpoint in &config.webhook {
            let token_file = config.webhook_token_file.clone();
            let target = HttpTarget::new(endpoint.clone(), token_file, config)?;
            receivers.push(Self::Webhook(target));
        }
        if let Some((program, args)) = config.command.split_first() {
            let (program, args) = (program.clone(), args.to_vec());
            receivers.push(Self::Command { program, args });
        }
        Ok(receivers)
    }

    /// Tells it from others across a reload. It may hold secrets, so it is never shown.
    pub fn identity(&self) -> &str {
        match self {
            Self::Alertmanager(target) | Self::Webhook(target) => target.endpoint.0.as_str(),
            Self::Command { program, .. } => program,
        }
    }

    /// Alertmanager takes the same alert any number of times, from any number of hubs.
    pub fn merges_repeats(&self) -> bool {
        matches!(self, Self::Alertmanager(_))
    }

    pub async fn deliver(
        &self,
        batch: &[Arc<Notification>],
        from: &str,
        config: &AlertConfig,
    ) -> Result<()> {
        let delivery = async {
            match self {
                Self::Alertmanager(target) => {
                    let lifetime = config.resend.as_millis_f64() as i64 * REMINDERS_UNTIL_EXPIRY;
                    let expiry = WallTime(wall_clock().0 + lifetime);
                    let alerts = batch
                        .iter()
                        .map(|notification| for_alertmanager(notification, expiry));
                    target.post(&alerts.collect()).await
                }
                Self::Webhook(target) => target.post(&body(batch, from)).await,
                Self::Command { program, args } => run(program, args, &body(batch, from)).await,
            }
        };
        let outcome = tokio::time::timeout(config.timeout.into(), delivery).await;
        outcome.map_err(|_| anyhow!("it took over {}", config.timeout))?
    }
}

impl fmt::Display for Receiver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Alertmanager(target) => write!(f, "Alertmanager at {}", target.endpoint),
            Self::Webhook(target) => write!(f, "the webhook at {}", target.endpoint),
            Self::Command { program, .. } => write!(f, "the command {program}"),
        }
    }
}

#[derive(Clone)]
pub struct HttpTarget {
    client: Client,
    endpoint: Endpoint,
    /// It is read for each request, so that the token can be replaced without a reload.
    token_file: Option<PathBuf>,
}

impl HttpTarget {
    pub fn new(
        endpoint: Endpoint,
        token_file: Option<PathBuf>,
        config: &AlertConfig,
    ) -> Result<Self> {
        let mut client = Client::builder()
            .user_agent(concat!("qualm/", env!("CARGO_PKG_VERSION")))
            .redirect(redirect::Policy::none())
            .tls_built_in_root_certs(endpoint.0.scheme() == "https");
        if let Some("localhost" | "127.0.0.1" | "[::1]") = endpoint.0.host_str() {
            client = client.no_proxy();
        }
        if let Some(path) = &config.ca_file {
            for authority in tls::certificates(path, "CA file")? {
                client = client.add_root_certificate(Certificate::from_der(&authority)?);
            }
        }
        token_file.as_deref().map(read_token).transpose()?;
        Ok(Self {
            client: client.build()?,
            endpoint,
            token_file,
        })
    }

    pub async fn get(&self) -> Result<()> {
        self.send(self.client.get(self.endpoint.0.clone())).await
    }

    async fn post(&self, body: &Value) -> Result<()> {
        self.send(self.client.post(self.endpoint.0.clone()).json(body))
            .await
    }

    async fn send(&self, mut request: RequestBuilder) -> Result<()> {
        if let Some(path) = &self.token_file {
            request = request.bearer_auth(read_token(path)?);
        }
        // The outer errors repeat the URL with its secrets, and add nothing.
        let innermost = |error: reqwest::Error| {
            let error = anyhow::Error::new(error.without_url());
            anyhow!("{}", error.root_cause())
        };
        let status = request.send().await.map_err(innermost)?.status();
        ensure!(status.is_success(), "it answered {status}");
        Ok(())
    }
}

fn read_token(path: &Path) -> Result<String> {
    Ok(files::read_small(path, "token file")?.trim().to_owned())
}

fn for_alertmanager(notification: &Notification, expiry: WallTime) -> Value {
    let mut annotations = json!({"summary": notification.summary});
    if let Some(detail) = &notification.detail {
        annotations["description"] = json!(detail);
    }
    if let Some(cause) = notification.cause {
        annotations["cause"] = json!(cause);
    }
    if notification.injected {
        annotations["injected"] = json!("true");
    }
    let end = match notification.status {
        AlertStatus::Firing => expiry.max(notification.time),
        AlertStatus::Resolved => notification.time,
    };
    json!({
        "labels": notification.labels,
        "annotations": annotations,
        "startsAt": notification.since,
        "endsAt": end,
    })
}

pub fn body(batch: &[Arc<Notification>], from: &str) -> Value {
    let first = batch.first().map(|notification| match notification.status {
        AlertStatus::Firing => notification.summary.clone(),
        AlertStatus::Resolved => format!("resolved: {}", notification.summary),
    });
    let mut summary = first.unwrap_or_default();
    if batch.len() > 1 {
        summary += &format!(", and {} more", batch.len() - 1);
    }
    json!({"version": FORMAT_VERSION, "source": from, "summary": summary, "alerts": batch})
}

/// Ends the command and whatever it started, if its delivery is abandoned.
struct ProcessGroup(Option<Pid>);

impl Drop for ProcessGroup {
    fn drop(&mut self) {
        if let Some(group) = self.0 {
            // It may have ended by itself just now.
            let _ = killpg(group, Signal::SIGKILL);
        }
    }
}

async fn run(program: &str, args: &[String], body: &Value) -> Result<()> {
    let mut child = tokio::process::Command::new(program)
        .args(args)
        .envs(environment(body))
        .env_remove("NOTIFY_SOCKET")
        .stdin(Stdio::piped())
        // This process's own outputs carry the events, or the console's screen.
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .process_group(0)
        .spawn()?;
    let mut group = ProcessGroup(child.id().map(|id| Pid::from_raw(id as i32)));
    if let Some(mut stdin) = child.stdin.take() {
        // A command that needs only the environment closes its input unread.
        let _ = stdin.write_all(format!("{body}\n").as_bytes()).await;
    }
    let status = child.wait().await?;
    group.0 = None;
    ensure!(status.success(), "it ended with {status}");
    Ok(())
}

/// Describes the first alert of the batch.
fn environment(body: &Value) -> Vec<(String, String)> {
    let fields = [
        "id", "status", "name", "event", "node", "group", "summary", "cause", "since", "time",
    ];
    let first = &body["alerts"][0];
    let count = body["alerts"].as_array().map_or(0, Vec::len).to_string();
    let values = fields.map(|field| (field, first[field].as_str().unwrap_or_default()));
    let all = values.into_iter().chain([("count", count.as_str())]);
    all.map(|(field, value)| {
        let name = format!("QUALM_ALERT_{}", field.to_uppercase());
        (name, value.to_owned())
    })
    .collect()
}
