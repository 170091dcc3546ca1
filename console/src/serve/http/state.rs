//! What every connection of a server shares.

use std::sync::Arc;

use anyhow::Result;
use axum::http::HeaderMap;
use qualm_common::model::id::Name;
use tokio::sync::watch;
use tokio_rustls::TlsAcceptor;

use super::access::{Access, Refusal, Role};
use crate::base::observer::Observer;
use crate::config::{HttpConfig, MetricsConfig};
use crate::serve::local_token::LocalToken;
use crate::serve::tls;

/// All that a reload may change.
pub(super) struct Reloadable {
    pub access: Access,
    pub tls: Option<TlsAcceptor>,
    pub max_connections: usize,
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
            metrics: metrics.clone(),
        })
    }
}

pub struct ServerState {
    pub(super) observer: Arc<dyn Observer>,
    pub(super) reloadable: watch::Sender<Arc<Reloadable>>,
}

impl ServerState {
    pub(super) fn current(&self) -> Arc<Reloadable> {
        Arc::clone(&self.reloadable.borrow())
    }

    pub(super) fn admit(&self, headers: &HeaderMap, needed: Role) -> Result<Option<Name>, Refusal> {
        self.current().access.admit(headers, needed)
    }

    /// Gives the hash of each operator's token and its holder, for the bus to check commands by.
    pub fn operators(&self) -> Vec<(blake3::Hash, Option<Name>)> {
        self.current().access.operators()
    }
}
