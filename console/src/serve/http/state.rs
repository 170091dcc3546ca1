//! What every connection of a server shares.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use axum::http::{HeaderMap, StatusCode};
use qualm_common::model::id::Name;
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;

use super::access::{Access, ErrorAnswer, Role};
use super::body::SharedText;
use super::rate::{Purpose, Rates};
use crate::base::server::Server;
use crate::config::{HttpConfig, MetricsConfig};
use crate::serve::local_token::LocalToken;
use crate::serve::tls;

/// All that a reload may change.
pub(super) struct Reloadable {
    pub access: Access,
    pub tls: Option<TlsAcceptor>,
    pub max_connections: usize,
    pub max_request_rate: u32,
    pub answer_timeout: Duration,
    pub metrics: MetricsConfig,
}

impl Reloadable {
    pub fn load(
        config: &HttpConfig,
        metrics: &MetricsConfig,
        local: Option<&LocalToken>,
    ) -> Result<Self> {
        Ok(Self {
            access: Access::load(config, local.map(|token| &*token.secret))?,
            tls: tls::acceptor(config)?,
            max_connections: config.max_connections,
            max_request_rate: config.max_request_rate,
            answer_timeout: config.answer_timeout.into(),
            metrics: metrics.clone(),
        })
    }
}

pub struct ServerState {
    pub(super) server: Arc<dyn Server>,
    pub(super) reloadable: watch::Sender<Arc<Reloadable>>,
    pub(super) rates: Rates,
    pub(super) full: SharedText,
    pub(super) brief: SharedText,
    pub(super) scrape: SharedText,
}

impl ServerState {
    pub(super) fn new(server: Arc<dyn Server>, current: Reloadable) -> Self {
        Self {
            server,
            reloadable: watch::Sender::new(Arc::new(current)),
            rates: Rates::default(),
            full: SharedText::default(),
            brief: SharedText::default(),
            scrape: SharedText::default(),
        }
    }

    /// Call this after [`Self::admit`], so that a stranger cannot spend a client's allowance.
    pub(super) fn check_rate(&self, peer: SocketAddr, purpose: Purpose) -> Result<(), ErrorAnswer> {
        let (client, rate) = (
            (peer.ip().to_canonical(), purpose),
            self.current().max_request_rate,
        );
        if self.rates.allows(client, rate, Instant::now()) {
            return Ok(());
        }
        self.server.health().shed("http_requests", 1);
        let why = format!(
            "{} is over the limit of {rate} requests a second (max_request_rate)",
            client.0
        );
        Err(ErrorAnswer(StatusCode::TOO_MANY_REQUESTS, why))
    }

    pub(super) fn current(&self) -> Arc<Reloadable> {
        Arc::clone(&self.reloadable.borrow())
    }

    pub(super) fn admit(
        &self,
        headers: &HeaderMap,
        needed: Role,
    ) -> Result<Option<Name>, ErrorAnswer> {
        self.current().access.admit(headers, needed)
    }

    /// Gives the hash of each operator's token and its holder, for the bus to check commands by.
    pub fn operators(&self) -> Vec<(blake3::Hash, Option<Name>)> {
        self.current().access.operators()
    }
}
