//! Reads certificates, and sets up a TLS server.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

use crate::base::files;
use crate::config::HttpConfig;

/// Gives at least one. `what` names the job of the file in an error.
pub fn certificates(path: &Path, what: &str) -> Result<Vec<CertificateDer<'static>>> {
    let text = files::read_small(path, what)?;
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    let shown = path.display();
    let chain = chain.with_context(|| format!("{shown} is damaged"))?;
    ensure!(!chain.is_empty(), "{shown} holds no PEM certificate");
    Ok(chain)
}

/// Gives None when the config asks for plain HTTP.
pub fn acceptor(config: &HttpConfig) -> Result<Option<TlsAcceptor>> {
    let (Some(cert_file), Some(key_file)) = (&config.cert_file, &config.key_file) else {
        return Ok(None);
    };
    let key = PrivateKeyDer::from_pem_slice(files::read_small(key_file, "TLS key")?.as_bytes());
    let key = key.with_context(|| format!("{} holds no PEM private key", key_file.display()))?;
    let tls = rustls::ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(certificates(cert_file, "certificate")?, key)
        .with_context(|| {
            let (cert, key) = (cert_file.display(), key_file.display());
            format!("cannot use the certificate {cert} with the key {key}")
        })?;
    Ok(Some(Arc::new(tls).into()))
}

pub fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    // It is deprecated only for lacking post-quantum key exchange, and the other provider would
    // add minutes to a build.
    #[allow(deprecated)]
    Arc::new(rustls::crypto::ring::default_provider())
}
