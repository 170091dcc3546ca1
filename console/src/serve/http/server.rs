//! Starts and stops the server, and swaps its tokens and certificate while it runs.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use qualm_common::model::id::Name;
use tokio::net::TcpListener;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio_rustls::TlsAcceptor;

use super::access::Access;
use super::local_token::LocalToken;
use super::{Config, listener, tls};
use crate::base::observer::Observer;
use crate::serve::metrics;

/// All that a reload may change.
pub(super) struct Policy {
    pub access: Access,
    pub tls: Option<TlsAcceptor>,
    pub max_connections: usize,
    pub metrics: metrics::Config,
}

impl Policy {
    fn load(
        config: &Config,
        metrics: &metrics::Config,
        local: Option<&LocalToken>,
    ) -> Result<Self> {
        Ok(Self {
            access: Access::load(config, local.map(|token| &*token.secret))?,
            tls: tls::acceptor(config)?,
            max_connections: config.max_connections,
            metrics: metrics.clone(),
        })
    }
}

pub(super) struct Shared {
    pub observer: Arc<dyn Observer>,
    pub policies: watch::Sender<Arc<Policy>>,
}

impl Shared {
    pub fn policy(&self) -> Arc<Policy> {
        Arc::clone(&self.policies.borrow())
    }
}

/// Who may give commands, for a transport that checks them by itself. Follows reloads.
#[derive(Clone)]
pub struct Operators(Arc<Shared>);

impl Operators {
    /// The hash of each one's token, and its holder.
    pub fn current(&self) -> Vec<(blake3::Hash, Option<Name>)> {
        self.0.policy().access.operators()
    }
}

/// Serves until it is dropped.
pub struct Server {
    url: String,
    address: SocketAddr,
    /// As configured, so with port 0 if the kernel chose.
    listen: SocketAddr,
    shared: Arc<Shared>,
    local_token: Option<LocalToken>,
    accepting: JoinHandle<()>,
}

/// The port is open when this returns.
pub fn serve(
    runtime: &Handle,
    observer: Arc<dyn Observer>,
    config: &Config,
    metrics: &metrics::Config,
) -> Result<Server> {
    config.check()?;
    let _inside = runtime.enter();
    let socket = bind(config.listen).with_context(|| {
        let address = config.listen;
        format!("cannot serve HTTP on {address} (choose another address with --http)")
    })?;
    let bound = socket.local_addr()?;
    let local_token = (!config.has_tokens()).then(|| LocalToken::write(bound));
    let local_token = local_token.transpose().unwrap_or_else(|error| {
        let warning = format!("no operator token, so commands over HTTP are off: {error:#}");
        observer.health().warn("operator token", warning);
        None
    });
    let policy = Policy::load(config, metrics, local_token.as_ref())?;
    let scheme = if policy.tls.is_some() {
        "https"
    } else {
        "http"
    };
    let shared = Arc::new(Shared {
        observer,
        policies: watch::Sender::new(Arc::new(policy)),
    });
    Ok(Server {
        url: format!("{scheme}://{}", reachable(bound)),
        address: reachable(bound),
        listen: config.listen,
        accepting: runtime.spawn(listener::accept(socket, Arc::clone(&shared))),
        shared,
        local_token,
    })
}

fn bind(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = std::net::TcpListener::bind(address)?;
    socket.set_nonblocking(true)?;
    TcpListener::from_std(socket)
}

/// No certificate names the address that stands for all of them.
fn reachable(bound: SocketAddr) -> SocketAddr {
    match bound {
        _ if !bound.ip().is_unspecified() => bound,
        SocketAddr::V4(_) => (Ipv4Addr::LOCALHOST, bound.port()).into(),
        SocketAddr::V6(_) => (Ipv6Addr::LOCALHOST, bound.port()).into(),
    }
}

impl Server {
    /// Where a client on this machine finds it.
    /// Logs the last line of a start, which tells scripts that the process is ready.
    pub fn announce(&self) {
        tracing::info!("serving on {}", self.url());
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    /// The address in [`Self::url`].
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn operators(&self) -> Operators {
        Operators(Arc::clone(&self.shared))
    }

    /// Reads the tokens and the certificate again. On an error the old ones stay in force.
    pub fn reload(&self, config: &Config, metrics: &metrics::Config) -> Result<()> {
        ensure!(
            config.listen == self.listen,
            "the HTTP address changes only with a restart"
        );
        config.check()?;
        let policy = Policy::load(config, metrics, self.local_token.as_ref())?;
        self.shared.policies.send_replace(Arc::new(policy));
        Ok(())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.accepting.abort();
    }
}
