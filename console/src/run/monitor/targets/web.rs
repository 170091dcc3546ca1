//! One TCP, HTTP or HTTPS probe, on a connection of its own.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use percent_encoding::percent_decode_str;
use qualm_agent::web::{Address, Head, Scheme};
use qualm_common::model::input::TargetNews;
use qualm_common::time::Span;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_rustls::TlsConnector;

use super::blame::blame;
use super::target::Outcome;
use crate::serve::tls::provider;

/// It trusts the system's authorities, which take a while to read.
pub fn connector() -> Result<TlsConnector, rustls::Error> {
    let mut authorities = rustls::RootCertStore::empty();
    authorities.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    let mut config = rustls::ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(authorities)
        .with_no_client_auth();
    // A resumed session shows no certificate, and would hide one that has expired.
    config.resumption = rustls::client::Resumption::disabled();
    Ok(Arc::new(config).into())
}

/// `tls` must be given for HTTPS.
pub async fn probe(
    address: Address,
    at: Vec<SocketAddr>,
    patience: Span,
    tls: Option<TlsConnector>,
) -> Outcome {
    let deadline = Instant::now() + Duration::from(patience);
    let late = |what| io::Error::new(ErrorKind::TimedOut, format!("{what} within {patience}"));
    let mut connected = Err(io::Error::other("its name has no address"));
    for (index, &to) in at.iter().enumerate() {
        let share = deadline.duration_since(Instant::now()) / (at.len() - index) as u32;
        let tried = timeout(share, TcpStream::connect(to)).await;
        let tried = tried.unwrap_or_else(|_| Err(late("it took no connection")));
        // The first address is the one that last worked, so its error says most.
        if index == 0 || tried.is_ok() {
            connected = tried.map(|stream| (stream, to));
        }
        if connected.is_ok() {
            break;
        }
    }
    let blame = |cause| blame(&cause, TargetNews::Failing);
    let (stream, to) = connected.map_err(blame)?;
    let talked = timeout_at(deadline, talk(stream, &address, tls)).await;
    let talked = talked.unwrap_or_else(|_| Err(late("it took the connection, and gave no answer")));
    talked.map(|()| to).map_err(blame)
}

async fn talk(stream: TcpStream, address: &Address, tls: Option<TlsConnector>) -> io::Result<()> {
    match address.scheme {
        Scheme::Tcp => Ok(()),
        Scheme::Http => ask(stream, address).await,
        Scheme::Https => {
            let host = address.host.trim_matches(['[', ']']).to_owned();
            let name = ServerName::try_from(host).map_err(io::Error::other)?;
            stream.set_nodelay(true)?;
            let secured = tls.ok_or(ErrorKind::Unsupported)?.connect(name, stream);
            ask(secured.await?, address).await
        }
    }
}

async fn ask(mut stream: impl AsyncRead + AsyncWrite + Unpin, address: &Address) -> io::Result<()> {
    let mut headers = "User-Agent: qualm\r\n".to_owned();
    if let Some(login) = &address.login {
        let mut plain = Vec::from_iter(percent_decode_str(login));
        plain.extend((!login.contains(':')).then_some(b':'));
        headers += &format!("Authorization: Basic {}\r\n", BASE64_STANDARD.encode(plain));
    }
    stream
        .write_all(address.request(&headers).as_bytes())
        .await?;
    stream.flush().await?;
    let mut head = Head::default();
    loop {
        let read = stream.read(head.room()).await?;
        if head.take(read)? {
            return Ok(());
        }
    }
}
