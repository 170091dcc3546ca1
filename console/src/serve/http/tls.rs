//! The server's certificate.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

use super::Config;
use crate::base::files;

/// At least one.
pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let text = files::read_small(path, "certificate")?;
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    let chain = chain.with_context(|| format!("{} is damaged", path.display()))?;
    ensure!(
        !chain.is_empty(),
        "{} holds no PEM certificate",
        path.display()
    );
    Ok(chain)
}

/// None when the config asks for plain HTTP.
pub fn acceptor(config: &Config) -> Result<Option<TlsAcceptor>> {
    let (Some(cert_file), Some(key_file)) = (&config.cert_file, &config.key_file) else {
        return Ok(None);
    };
    let key = PrivateKeyDer::from_pem_slice(files::read_small(key_file, "TLS key")?.as_bytes());
    let key = key.with_context(|| format!("{} holds no PEM private key", key_file.display()))?;
    // Only for lacking post-quantum key exchange. The other provider would add minutes to a build.
    #[allow(deprecated)]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let tls = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(certificates(cert_file)?, key)
        .with_context(|| {
            let (cert, key) = (cert_file.display(), key_file.display());
            format!("cannot use the certificate {cert} with the key {key}")
        })?;
    Ok(Some(Arc::new(tls).into()))
}
