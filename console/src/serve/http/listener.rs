//! Accepts connections, within limits that no client can push others out of.

use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use nix::sys::resource::{Resource, getrlimit};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::debug;

use super::routes;
use super::seats::{Admission, CLIENT_TIMEOUT, Limits, Seat, Seats};
use super::state::ServerState;

const MAX_HEAD_BYTES: usize = 16 << 10;
const WAIT_FOR_A_SPARE: Duration = Duration::from_millis(2);
const NEEDS_TLS: &[u8] = b"HTTP/1.1 400 Bad Request\r\nconnection: close\r\ncontent-length: 35\r\n\r\n{\"error\":\"this port needs https\"}\r\n";

/// Dropping the future closes every connection.
pub async fn accept(listener: TcpListener, state: Arc<ServerState>) {
    let (seats, router) = (Seats::default(), routes::router(&state));
    let mut connections = JoinSet::new();
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            // The process is most likely out of descriptors, which only time cures.
            sleep(Duration::from_millis(50)).await;
            continue;
        };
        while connections.try_join_next().is_some() {}
        let Some(seat) = find_seat(&seats, &stream, peer, &state).await else {
            debug!("refused a connection from {peer}: too many are open");
            state.server.health().shed("http_connections", 1);
            continue;
        };
        let (state, router) = (Arc::clone(&state), router.clone());
        connections.spawn(async move {
            tokio::select! {
                served = connect(stream, peer, &seat, &state, router) => if let Err(error) = served {
                    debug!("the connection from {peer} failed: {error:#}");
                },
                () = seat.evicted() => state.server.health().shed("http_connections", 1),
            }
        });
    }
}

async fn find_seat(
    seats: &Seats,
    stream: &TcpStream,
    peer: SocketAddr,
    state: &ServerState,
) -> Option<Arc<Seat>> {
    let (ip, descriptor) = (peer.ip().to_canonical(), stream.as_raw_fd() as usize);
    loop {
        let descriptors = getrlimit(Resource::RLIMIT_NOFILE).map_or(u64::MAX, |(soft, _)| soft);
        let limits = Limits {
            connections: state.current().max_connections,
            descriptors: descriptors.try_into().unwrap_or(usize::MAX),
        };
        match seats.admit(ip, descriptor, limits, Instant::now()) {
            Admission::Seated(seat) => return Some(Arc::new(seat)),
            Admission::Wait => sleep(WAIT_FOR_A_SPARE).await,
            Admission::Refused => return None,
        }
    }
}

async fn connect(
    mut stream: TcpStream,
    peer: SocketAddr,
    seat: &Arc<Seat>,
    state: &ServerState,
    router: Router,
) -> anyhow::Result<()> {
    stream.set_nodelay(true)?;
    SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(CLIENT_TIMEOUT * 3))?;
    // This ends a stream whose reader has stopped reading.
    SockRef::from(&stream).set_tcp_user_timeout(Some(state.current().answer_timeout))?;
    let router = router.layer(Extension(peer)).layer(Extension(seat.clone()));
    let Some(tls) = state.current().tls.clone() else {
        return serve_requests(stream, seat, router).await;
    };
    let mut first = [0];
    timeout(CLIENT_TIMEOUT, stream.peek(&mut first)).await??;
    if first[0].is_ascii_uppercase() {
        // Unread bytes would turn the close into a reset, and the answer would be lost.
        stream.try_read(&mut [0; MAX_HEAD_BYTES])?;
        return Ok(stream.write_all(NEEDS_TLS).await?);
    }
    serve_requests(
        timeout(CLIENT_TIMEOUT, tls.accept(stream)).await??,
        seat,
        router,
    )
    .await
}

async fn serve_requests(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    seat: &Seat,
    router: Router,
) -> anyhow::Result<()> {
    let connection = http1::Builder::new()
        .keep_alive(!seat.is_spare())
        .timer(TokioTimer::new())
        .header_read_timeout(CLIENT_TIMEOUT)
        .max_buf_size(MAX_HEAD_BYTES)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router));
    Ok(connection.await?)
}
