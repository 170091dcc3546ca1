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

use super::routes;
use super::server::Shared;
use crate::base::sync::lock;

/// For a handshake, a request's head or its body, and between requests.
pub const PATIENCE: Duration = Duration::from_secs(10);
const MAX_HEAD_BYTES: usize = 16 << 10;
/// One host beyond loopback may hold this fraction of the connections.
const SHARES: usize = 4;
const NEEDS_TLS: &[u8] = b"HTTP/1.1 400 Bad Request\r\nconnection: close\r\ncontent-length: 35\r\n\r\n{\"error\":\"this port needs https\"}\r\n";

#[derive(Clone, Default)]
struct Census(Arc<Mutex<HashMap<IpAddr, usize>>>);

/// Counts as one open connection until it is dropped.
struct Seat(Census, IpAddr);

impl Census {
    fn open(&self) -> MutexGuard<'_, HashMap<IpAddr, usize>> {
        lock(&self.0)
    }

    fn seat(&self, ip: IpAddr, limit: usize) -> Option<Seat> {
        let mut open = self.open();
        let greedy = open.get(&ip).is_some_and(|&held| held >= limit / SHARES);
        if open.values().sum::<usize>() >= limit || (greedy && !ip.is_loopback()) {
            return None;
        }
        *open.entry(ip).or_default() += 1;
        Some(Seat(self.clone(), ip))
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.0.open().retain(|ip, held| {
            *held -= usize::from(*ip == self.1);
            *held > 0
        });
    }
}

/// Dropping it closes every connection.
pub async fn accept(listener: TcpListener, shared: Arc<Shared>) {
    let (census, router) = (Census::default(), routes::router(&shared));
    let mut connections = JoinSet::new();
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            // Out of descriptors, most likely, which only time cures.
            sleep(Duration::from_millis(50)).await;
            continue;
        };
        while connections.try_join_next().is_some() {}
        let limit = shared.policy().max_connections;
        let Some(seat) = census.seat(peer.ip().to_canonical(), limit) else {
            shared.observer.health().shed("http_connections", 1);
            continue;
        };
        let (shared, router) = (Arc::clone(&shared), router.clone());
        connections.spawn(async move {
            // A connection that fails is its client's loss alone.
            let _ = connect(stream, peer, &shared, router).await;
            drop(seat);
        });
    }
}

async fn connect(
    mut stream: TcpStream,
    peer: SocketAddr,
    shared: &Shared,
    router: Router,
) -> anyhow::Result<()> {
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(PATIENCE * 3))?;
    let router = router.layer(Extension(peer));
    let Some(tls) = shared.policy().tls.clone() else {
        return converse(stream, router).await;
    };
    let mut first = [0];
    timeout(PATIENCE, stream.peek(&mut first)).await??;
    if first[0].is_ascii_uppercase() {
        // Unread bytes would turn the close into a reset, and the answer would be lost.
        stream.try_read(&mut [0; MAX_HEAD_BYTES])?;
        return Ok(stream.write_all(NEEDS_TLS).await?);
    }
    converse(timeout(PATIENCE, tls.accept(stream)).await??, router).await
}

async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    router: Router,
) -> anyhow::Result<()> {
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(PATIENCE)
        .max_buf_size(MAX_HEAD_BYTES)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router));
    Ok(connection.await?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_host_cannot_take_every_seat() {
        let census = Census::default();
        let take = |last: u8| census.seat([192, 0, 2, last].into(), 8);
        let mut seats: Vec<_> = std::iter::from_fn(|| take(1)).collect();
        assert_eq!(seats.len(), 2);
        seats.extend((2..20).filter_map(take));
        assert_eq!(seats.len(), 8);
        seats.clear();
        assert!(census.open().is_empty());
    }
}
