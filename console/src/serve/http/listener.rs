//! Accepts connections, within limits that no client can push others out of.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::debug;

use super::routes::{self, CLIENT_TIMEOUT};
use super::state::ServerState;
use crate::base::sync::lock;

const MAX_HEAD_BYTES: usize = 16 << 10;
/// The limit is cut into this many shares, and a host beyond loopback may hold one.
const SHARES_OF_LIMIT: usize = 4;
const NEEDS_TLS: &[u8] = b"HTTP/1.1 400 Bad Request\r\nconnection: close\r\ncontent-length: 35\r\n\r\n{\"error\":\"this port needs https\"}\r\n";

#[derive(Clone, Default)]
struct ConnectionCounts(Arc<Mutex<HashMap<IpAddr, usize>>>);

/// Counts as one open connection until it is dropped.
struct ConnectionPermit(ConnectionCounts, IpAddr);

impl ConnectionCounts {
    fn open(&self) -> MutexGuard<'_, HashMap<IpAddr, usize>> {
        lock(&self.0)
    }

    fn admit(&self, ip: IpAddr, limit: usize) -> Option<ConnectionPermit> {
        let mut open = self.open();
        let has_its_share = open
            .get(&ip)
            .is_some_and(|&held| held >= limit / SHARES_OF_LIMIT);
        if open.values().sum::<usize>() >= limit || (has_its_share && !ip.is_loopback()) {
            return None;
        }
        *open.entry(ip).or_default() += 1;
        Some(ConnectionPermit(self.clone(), ip))
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        self.0.open().retain(|ip, held| {
            *held -= usize::from(*ip == self.1);
            *held > 0
        });
    }
}

/// Dropping the future closes every connection.
pub async fn accept(listener: TcpListener, state: Arc<ServerState>) {
    let (counts, router) = (ConnectionCounts::default(), routes::router(&state));
    let mut connections = JoinSet::new();
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            // The process is most likely out of descriptors, which only time cures.
            sleep(Duration::from_millis(50)).await;
            continue;
        };
        while connections.try_join_next().is_some() {}
        let limit = state.current().max_connections;
        let Some(permit) = counts.admit(peer.ip().to_canonical(), limit) else {
            debug!("refused a connection from {peer}: too many are open");
            state.observer.health().shed("http_connections", 1);
            continue;
        };
        let (state, router) = (Arc::clone(&state), router.clone());
        connections.spawn(async move {
            if let Err(error) = connect(stream, peer, &state, router).await {
                debug!("the connection from {peer} failed: {error:#}");
            }
            drop(permit);
        });
    }
}

async fn connect(
    mut stream: TcpStream,
    peer: SocketAddr,
    state: &ServerState,
    router: Router,
) -> anyhow::Result<()> {
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(CLIENT_TIMEOUT * 3))?;
    let router = router.layer(Extension(peer));
    let Some(tls) = state.current().tls.clone() else {
        return serve_requests(stream, router).await;
    };
    let mut first = [0];
    timeout(CLIENT_TIMEOUT, stream.peek(&mut first)).await??;
    if first[0].is_ascii_uppercase() {
        // Unread bytes would turn the close into a reset, and the answer would be lost.
        stream.try_read(&mut [0; MAX_HEAD_BYTES])?;
        return Ok(stream.write_all(NEEDS_TLS).await?);
    }
    serve_requests(timeout(CLIENT_TIMEOUT, tls.accept(stream)).await??, router).await
}

async fn serve_requests(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    router: Router,
) -> anyhow::Result<()> {
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(CLIENT_TIMEOUT)
        .max_buf_size(MAX_HEAD_BYTES)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router));
    Ok(connection.await?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_host_cannot_take_every_seat() {
        let counts = ConnectionCounts::default();
        let take = |last: u8| counts.admit([192, 0, 2, last].into(), 8);
        let mut permits: Vec<_> = std::iter::from_fn(|| take(1)).collect();
        assert_eq!(permits.len(), 2);
        permits.extend((2..20).filter_map(take));
        assert_eq!(permits.len(), 8);
        permits.clear();
        assert!(counts.open().is_empty());
    }
}
