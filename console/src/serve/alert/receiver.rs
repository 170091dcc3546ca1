//! Delivers one batch to Alertmanager, a webhook or a command.

use std::fmt;
use std::process::Stdio;
use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::{Pid, geteuid};
use qualm_agent::sys::withhold_capabilities;
use tokio::io::AsyncWriteExt;

use super::alerting::ReceiverInfo;
use super::alertmanager::Alertmanager;
use super::body::{body, environment};
use super::http::HttpTarget;
use super::notification::Notification;
use crate::config::AlertConfig;

/// This is Prometheus's figure. An alert outlives a few lost reminders, but not its sender.
pub const REMINDERS_UNTIL_EXPIRY: i64 = 4;

#[derive(Clone)]
pub enum Receiver {
    Alertmanager(Alertmanager),
    Webhook(HttpTarget),
    Command { program: String, args: Vec<String> },
}

impl Receiver {
    pub fn all(config: &AlertConfig) -> Result<Vec<Self>> {
        let mut receivers = Vec::new();
        for endpoint in &config.alertmanager {
            let api = endpoint.ending_in("/api/v2/alerts");
            let token_file = config.alertmanager_token_file.clone();
            let target = HttpTarget::new(api, token_file, config)?;
            receivers.push(Self::Alertmanager(Alertmanager::new(target)));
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

    pub fn info(&self) -> ReceiverInfo {
        let identity = match self {
            Self::Alertmanager(Alertmanager { target, .. }) | Self::Webhook(target) => {
                target.endpoint.without_password()
            }
            Self::Command { program, .. } => program.clone(),
        };
        ReceiverInfo {
            // A webhook's path is a secret.
            key: blake3::hash(identity.as_bytes()).to_hex()[..16].to_owned(),
            merges_repeats: matches!(self, Self::Alertmanager(_)),
        }
    }

    pub async fn deliver(
        &self,
        batch: &[Arc<Notification>],
        from: &str,
        config: &AlertConfig,
    ) -> Result<()> {
        let delivery = async {
            match self {
                Self::Alertmanager(alertmanager) => {
                    let lifetime_ms = config.resend.as_millis_f64() as i64 * REMINDERS_UNTIL_EXPIRY;
                    alertmanager.deliver(batch, lifetime_ms).await
                }
                Self::Webhook(target) => target.post(&body(batch, from)).await.map(drop),
                Self::Command { program, args } => run(program, args, batch, from).await,
            }
        };
        let outcome = tokio::time::timeout(config.timeout.into(), delivery).await;
        outcome.map_err(|_| anyhow!("it took over {}", config.timeout))?
    }
}

impl fmt::Display for Receiver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Alertmanager(Alertmanager { target, .. }) => {
                write!(f, "Alertmanager at {}", target.endpoint)
            }
            Self::Webhook(target) => write!(f, "the webhook at {}", target.endpoint),
            Self::Command { program, .. } => write!(f, "the command {program}"),
        }
    }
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

async fn run(
    program: &str,
    args: &[String],
    batch: &[Arc<Notification>],
    from: &str,
) -> Result<()> {
    let mut command = tokio::process::Command::new(program);
    // A monitor that is not root may have been given CAP_NET_RAW for its pings, and only for those.
    if !geteuid().is_root() {
        withhold_capabilities(command.as_std_mut());
    }
    let mut child = command
        .args(args)
        .envs(environment(batch))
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
        let _ = stdin
            .write_all(format!("{}\n", body(batch, from)).as_bytes())
            .await;
    }
    let status = child.wait().await?;
    group.0 = None;
    ensure!(status.success(), "it ended with {status}");
    Ok(())
}
