//! The link, carried over NATS.
//!
//! Core NATS may drop messages, and keeps none. The link's numbering makes up for that: a hub that
//! sees a gap asks the monitor to send its journal again from there.

mod channel;
mod connection;
mod follower;
mod parts;
mod proof;
mod remote;
mod server;

use std::sync::Arc;

use anyhow::{Context, Result};
use connection::Connector;
use server::BusServer;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use crate::base::server::Server;
use crate::config::{BusConfig, Credentials};
use crate::serve::http;
use crate::serve::link::Sink;

/// Leaves the bus when it is dropped.
pub struct Bus(JoinHandle<()>);

impl Drop for Bus {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// Puts a monitor on the bus, if the config names one. It obeys the operators that `http` does.
pub fn publish(
    runtime: &Handle,
    server: Arc<dyn Server>,
    http: &http::HttpServer,
    config: &BusConfig,
) -> Result<Option<Bus>> {
    if !config.is_on() {
        return Ok(None);
    }
    let connector = Connector::new(config, Arc::clone(&server)).context("[bus]")?;
    let monitor = BusServer::new(server, http, config);
    Ok(Some(Bus(runtime.spawn(monitor.run(connector)))))
}

/// Feeds a hub from every monitor on the bus, if the config names one. Call it before `Hub::run`.
pub fn subscribe(
    hub: Arc<dyn Sink>,
    config: &BusConfig,
    credentials: &Credentials,
) -> Result<Option<Bus>> {
    if !config.is_on() {
        return Ok(None);
    }
    let connector = Connector::new(config, hub.clone()).context("[bus]")?;
    hub.expect_more_sources();
    let follower = follower::Follower::new(hub.clone(), config, credentials);
    Ok(Some(Bus(hub.runtime().spawn(follower.run(connector)))))
}
